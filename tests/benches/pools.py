"""vmpooler's checkout, on disk before its reply, while the pool refills."""

import http.client
import json
import statistics
import time
from contextlib import closing

from support import eventually
from support.site import Site

from . import Row, duration, timed, under

STOCK, CHECKOUTS, LOOKUPS = 100, 300, 20_000


def measure():
    settings = {"pools.default.size": STOCK, "limits.slices_per_user": 1000}
    with closing(Site(settings, nodes=STOCK + CHECKOUTS + 40)) as site:
        user = site.start().user()
        token = user.http("POST", "/api/v3/token").json["token"]
        server = http.client.HTTPSConnection("localhost", site.port, context=user.tls(False))

        def call(method, path):
            server.request(method, "/api/v3" + path, headers={"X-AUTH-TOKEN": token})
            reply = server.getresponse()
            body = reply.read()
            assert reply.status == 200, body
            return body

        def ready():
            return json.loads(call("GET", "/poolstat?pool=default"))["pools"]["default"]["ready"]

        eventually(lambda: ready() == STOCK, "the pool to fill")
        seconds = []
        for _ in range(CHECKOUTS):
            seconds.append(timed(lambda: call("POST", "/vm/default")))
            # About as fast as the pool refills, so that it is always refilling and never empty.
            time.sleep(0.02)
        yield under("vmpooler checkout, median", seconds, 0.0015)
        p99 = statistics.quantiles(seconds, n=100)[-1]
        yield Row("vmpooler checkout, p99", duration(p99), "under 5 ms", p99 < 0.005)

        path = "/vm/" + json.loads(call("POST", "/vm/default"))["default"]["hostname"]
        eventually(lambda: ready() == STOCK, "the pool to fill")
        rate = LOOKUPS / timed(lambda: look_up(server.sock, path))
        yield Row(
            "vmpooler `GET /vm/HOST`, one connection",
            f"{rate:,.0f} a second",
            "8,400",
            rate >= 8400,
        )


def look_up(connection, path):
    """On the bare socket, as `http.client` takes longer over a reply than the server does."""
    request = f"GET /api/v3{path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode()
    for _ in range(LOOKUPS):
        connection.sendall(request)
        reply = connection.recv(65536)
        assert reply.startswith(b"HTTP/1.1 200"), reply
        while not reply.endswith(b"}"):
            reply = connection.recv(65536)
