"""What a server costs while nothing happens, and how soon it serves after a start."""

import socket
import subprocess
import time
from contextlib import closing
from pathlib import Path

from support.rspecs import PAIR
from support.site import Site

from . import Row, _peers, cpu_seconds, timed, under

SETTLING, WATCHED, STARTS = 15, 30, 9


def measure():
    with closing(Site()) as site:
        user = site.start().user()
        user.slice().create(PAIR).delete()
        time.sleep(SETTLING)
        pid = site.server.pid
        before = cpu_seconds(pid)
        time.sleep(WATCHED)
        share, mib = (cpu_seconds(pid) - before) / WATCHED, resident_mib(pid)
        yield Row("Idle server: resident memory", f"{mib:.1f} MiB", "under 30 MiB", mib < 30)
        yield Row("Idle server: share of a core", f"{share:.3%}", "under 0.1%", share < 0.001)

        seconds = []
        for _ in range(STARTS):
            site.stop()
            seconds.append(timed(lambda: start(site, user.context)))
        yield under("From a later start to a reply over HTTPS", seconds, 0.1)
    for name in ("aggregate", "vmpooler"):
        if (url := getattr(_peers.options, name)) and (pid := _peers.process(url)):
            yield Row(f"The other {name}: resident memory", f"{resident_mib(pid):.1f} MiB")


def start(site, context):
    site.server = subprocess.Popen([*site.command, "serve", "--log", "error"], env=site.env)
    while site.server.poll() is None:
        with socket.socket() as plain:
            if plain.connect_ex(("127.0.0.1", site.port)) == 0:
                with context.wrap_socket(plain, server_hostname="localhost") as link:
                    link.sendall(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
                    assert link.recv(4096).startswith(b"HTTP/1.1 200")
                return
        time.sleep(0.001)
    raise AssertionError("the server ended")


def resident_mib(pid):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmRSS:")) / 1024
