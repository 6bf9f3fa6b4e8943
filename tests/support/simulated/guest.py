"""A simulated node's init, as the server sees it through a trunk: it agrees to being set up."""

import struct

GREETING, OPEN, DATA, CLOSE = 0, 1, 2, 5
START_SERVICES, SERVICES, SESSION, DIAL, LISTEN, TERMINATE = 3, 4, 5, 6, 7, 10


def _framed(body):
    return struct.pack(">I", len(body)) + body


_DONE = _framed(b"\1")
_REPLIES = {
    **dict.fromkeys([START_SERVICES, SERVICES], _framed(b"\2\0\0\0\0\0")),
    **dict.fromkeys([SESSION, DIAL, LISTEN], _framed(b"\0" + _framed(b"the node is simulated"))),
}


class Trunk:
    def __init__(self, boot):
        self.greeting = _framed(struct.pack(">BQ", GREETING, boot))
        self._unread, self._unanswered = b"", set()

    def answer(self, data):
        """What the node sends back for these bytes of the server's."""
        self._unread += data
        answers = []
        while len(self._unread) >= (end := 4 + int.from_bytes(self._unread[:4])):
            frame, self._unread = self._unread[4:end], self._unread[end:]
            kind, connection = frame[0], frame[1:9]
            if kind == OPEN:
                self._unanswered.add(connection)
            elif kind == DATA and connection in self._unanswered:
                self._unanswered.remove(connection)
                # After the lengths of the data and of the request, and the protocol's version.
                request = frame[18]
                answers.append(bytes([DATA]) + connection + _framed(_REPLIES.get(request, _DONE)))
                answers += [bytes([CLOSE]) + connection] * (request == TERMINATE)
        return b"".join(map(_framed, answers))
