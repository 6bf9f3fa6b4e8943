"""A client of any vmpooler, light enough to measure one that answers in microseconds."""

import json
import re
import socket
import ssl
import time
from urllib.parse import urlsplit

from support import eventually

from . import timed

# Checkouts come about as fast as a pool refills, so that it is always refilling.
PACE = 0.02


class Vmpooler:
    """On a bare socket, as `http.client` takes longer over a reply than Tessera does."""

    def __init__(self, url, pool, token, context=None):
        place = urlsplit(url)
        port = place.port or {"http": 80, "https": 443}[place.scheme]
        self.link = socket.create_connection((place.hostname, port), timeout=60)
        if place.scheme == "https":
            context = context or ssl.create_default_context()
            self.link = context.wrap_socket(self.link, server_hostname=place.hostname)
        self.pool, self.prefix = pool, place.path.rstrip("/")
        signed_in = f"X-AUTH-TOKEN: {token}\r\n" if token else ""
        self.headers = f"Host: {place.netloc}\r\n{signed_in}Content-Length: 0\r\n\r\n"

    @classmethod
    def of(cls, user):
        token = user.http("POST", "/api/v3/token").json["token"]
        return cls(user.site.url + "/api/v3", "default", token, user.tls(certificate=False))

    def close(self):
        self.link.close()

    def call(self, method, path):
        self.link.sendall(f"{method} {self.prefix}{path} HTTP/1.1\r\n{self.headers}".encode())
        reply = self._more()
        while b"\r\n\r\n" not in reply:
            reply += self._more()
        head, _, body = reply.partition(b"\r\n\r\n")
        length = int(re.search(rb"(?i)content-length: (\d+)", head)[1])
        while len(body) < length:
            body += self._more()
        assert head.startswith(b"HTTP/1.1 200"), reply
        return body

    def ready(self):
        return json.loads(self.call("GET", "/status"))["pools"][self.pool]["ready"]

    def wait_for(self, stock):
        eventually(lambda: self.ready() == stock, "the pool to fill", seconds=300)

    def check_out(self, count):
        """The VMs' names, and how long each checkout took."""
        replies, seconds = [], []
        for _ in range(count):
            seconds.append(timed(lambda: replies.append(self.call("POST", f"/vm/{self.pool}"))))
            time.sleep(PACE)
        return [json.loads(reply)[self.pool]["hostname"] for reply in replies], seconds

    def give_back(self, names):
        for name in names:
            self.call("DELETE", f"/vm/{name}")

    def lookups_a_second(self, name, seconds=3):
        start, count = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - start) < seconds:
            self.call("GET", f"/vm/{name}")
            count += 1
        return count / elapsed

    def _more(self):
        piece = self.link.recv(65536)
        assert piece, "the server hung up"
        return piece
