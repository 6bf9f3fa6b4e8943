"""A stand-in for outside hosts: HTTP on port 80, echo on port 7, and names on port 53.

Run as a program, with the addresses to serve, in a namespace that has no route out.
"""

import socket
import socketserver
import struct
import sys
import threading

NAMES = {b"\x03www\x07example\x04test\x00": "203.0.113.10"}


def answer(question):
    name = question[12 : question.index(b"\0", 12) + 1]
    asked = question[12 : 16 + len(name)]
    record = b""
    if name in NAMES and asked.endswith(b"\0\1\0\1"):
        record = struct.pack("!HHHIH", 0xC00C, 1, 1, 60, 4) + socket.inet_aton(NAMES[name])
    flags = 0x8180 if name in NAMES else 0x8183
    return question[:2] + struct.pack("!5H", flags, 1, bool(record), 0, 0) + asked + record


class Stream(socketserver.StreamRequestHandler):
    def handle(self):
        address, port = self.server.server_address
        if port == 80:
            while self.rfile.readline().strip():
                pass
            self.wfile.write(f"HTTP/1.0 200 OK\r\n\r\nthis is {address}".encode())
        elif port == 53:
            while length := self.rfile.read(2):
                reply = answer(self.rfile.read(int.from_bytes(length)))
                self.wfile.write(len(reply).to_bytes(2) + reply)
        else:
            while part := self.rfile.read1():
                self.wfile.write(part)


class Datagram(socketserver.BaseRequestHandler):
    def handle(self):
        data, wire = self.request
        is_dns = self.server.server_address[1] == 53
        wire.sendto(answer(data) if is_dns else data, self.client_address)


if __name__ == "__main__":
    socketserver.UDPServer.max_packet_size = 1 << 16
    socketserver.TCPServer.request_queue_size = 512
    for at in [(address, port) for address in sys.argv[1:] for port in (7, 53, 80)]:
        for server in (
            socketserver.ThreadingTCPServer(at, Stream),
            socketserver.UDPServer(at, Datagram),
        ):
            threading.Thread(target=server.serve_forever, daemon=True).start()
    print("serving", flush=True)
    sys.stdin.read()
