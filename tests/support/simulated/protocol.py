"""As much of HTTP/1.1 and of WebSockets as an engine's client uses, on asyncio's streams."""

import base64
import hashlib
import json
import struct
from dataclasses import dataclass
from urllib.parse import parse_qsl, unquote

TEXT, BINARY, CLOSE, PING = 1, 2, 8, 9
_ACCEPT = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"


class Refusal(Exception):
    def __init__(self, status=404, text="not found"):
        self.status, self.text = status, text


@dataclass
class Request:
    method: str
    path: list
    query: dict
    headers: dict
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


class Connection:
    """Reading raises `EOFError` or `OSError` once the other end has gone."""

    def __init__(self, reader, writer):
        self._reader, self._writer = reader, writer

    async def request(self):
        first, *lines = (await self._reader.readuntil(b"\r\n\r\n")).decode().splitlines()[:-1]
        method, target, _ = first.split()
        path, _, query = target.partition("?")
        headers = {key.lower(): text for key, text in (line.split(": ", 1) for line in lines)}
        parts = [await self._reader.readexactly(int(headers.get("content-length", 0)))]
        while "transfer-encoding" in headers and (len(parts) == 1 or parts[-1]):
            size = int(await self._reader.readline(), 16)
            parts.append((await self._reader.readexactly(size + 2))[:-2])
        segments = [unquote(segment) for segment in path.split("/")[2:]]
        return Request(method, segments, dict(parse_qsl(query)), headers, b"".join(parts))

    def reply(self, status, document):
        body = json.dumps(document).encode()
        self._write(b"HTTP/1.1 %d -\r\nContent-Length: %d\r\n\r\n%s" % (status, len(body), body))

    def upgrade(self, request):
        digest = hashlib.sha1(request.headers["sec-websocket-key"].encode() + _ACCEPT).digest()
        self._write(
            b"HTTP/1.1 101 -\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
            b"Sec-WebSocket-Accept: %s\r\n\r\n" % base64.b64encode(digest)
        )

    def send(self, kind, data=b""):
        """A message of less than 64 KiB."""
        size = bytes([len(data)]) if len(data) < 126 else struct.pack(">BH", 126, len(data))
        self._write(bytes([0x80 | kind]) + size + data)

    async def messages(self):
        """The binary messages, until the other end says that it is closing."""
        read = self._reader.readexactly
        while (head := await read(2))[0] & 15 != CLOSE:
            size = head[1] & 127
            if size >= 126:
                size = int.from_bytes(await read(2 if size == 126 else 8))
            masked = await read(4 + size)
            mask = (masked[:4] * (size // 4 + 1))[:size]
            if head[0] & 15 == BINARY:
                yield (int.from_bytes(masked[4:]) ^ int.from_bytes(mask)).to_bytes(size)

    def close(self):
        self._writer.close()

    def _write(self, data):
        if not self._writer.is_closing():
            self._writer.write(data)
