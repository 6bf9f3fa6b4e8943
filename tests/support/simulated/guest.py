"""A simulated in-node agent, behind its stream multiplexer. Every request succeeds."""

import json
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


class Multiplexer:
    """Answers the first request on each stream."""

    def __init__(self, instance):
        self.greeting = _framed(struct.pack(">BQ", GREETING, instance.boots))
        self._instance, self._unread, self._unanswered = instance, b"", set()
        self._program = self._switch if instance.is_switch else self._init

    def answer(self, data):
        """What the instance sends back for these bytes of the server's."""
        self._unread += data
        answers = []
        while len(self._unread) >= (end := 4 + int.from_bytes(self._unread[:4])):
            frame, self._unread = self._unread[4:end], self._unread[end:]
            kind, connection = frame[0], frame[1:9]
            if kind == OPEN:
                self._unanswered.add(connection)
            elif kind == DATA and connection in self._unanswered:
                self._unanswered.remove(connection)
                reply, hangs_up = self._program(frame[13:])
                answers.append(bytes([DATA]) + connection + _framed(reply))
                answers += [bytes([CLOSE]) + connection] * hangs_up
        return b"".join(map(_framed, answers))

    def _init(self, request):
        # After the request's length and the protocol's version.
        kind = request[5]
        return _REPLIES.get(kind, _DONE), kind == TERMINATE

    def _switch(self, line):
        names = [name.split("-") for name in self._instance.devices if name.startswith("port-")]
        survey = {"mtu": 1500, "ports": {port: making for *_, port, making in names}}
        answer = survey if "Survey" in json.loads(line) else None
        return json.dumps({"Ok": answer}).encode() + b"\n", False
