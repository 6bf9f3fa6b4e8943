"""Egress. Each site here runs in a namespace whose only neighbour is a stand-in for the world."""

import contextlib
import shlex

import pytest

from support import eventually, needs_root, rspecs
from support.isolated_network import (
    ALLOWED,
    DENIED,
    FETCH,
    HOST,
    HOST_PRIVATE,
    PRIVATE,
    PUBLIC,
    isolated_host,
)

pytestmark = [needs_root, pytest.mark.drivers]

ECHO = """
import os, socket, sys, threading
def both_ways(size):
    sent, stream = os.urandom(size), socket.create_connection((sys.argv[1], 7), 60)
    threading.Thread(target=lambda: (stream.sendall(sent), stream.shutdown(socket.SHUT_WR))).start()
    return stream.makefile("rb").read() == sent
assert both_ways(6 << 20)
assert all(both_ways(size) for size in range(300))
datagrams = socket.socket(type=socket.SOCK_DGRAM)
datagrams.settimeout(30)
for size in 0, 1, 1473, 60000:
    datagrams.sendto(sent := os.urandom(size), (sys.argv[1], 7))
    assert datagrams.recvfrom(65536) == (sent, (sys.argv[1], 7))
"""
DATAGRAM = """
import socket, sys
for host, port in (pair.split(":") for pair in sys.argv[1:]):
    datagrams = socket.socket(type=socket.SOCK_DGRAM)
    datagrams.settimeout(30)
    datagrams.connect((host, int(port)))
    datagrams.send(b"echo")
    try:
        print(datagrams.recv(9).decode())
    except OSError as error:
        print(error.strerror)
"""


@pytest.fixture(scope="module")
def island(tmp_path_factory):
    with isolated_host(tmp_path_factory.mktemp("island")) as prefix:
        yield prefix


@pytest.fixture(scope="module", params=["root", "rootless"])
def open_site(driver, island, request):
    """A site with egress on, and the slice `lab`."""
    settings = {"egress.allow": ["10.77.0.0/24"], "egress.deny": [f"{DENIED}/32"]}
    site = driver.site(settings, rootless=request.param == "rootless", prefix=island, nodes=10)
    with contextlib.closing(site):
        up(site.start("--egress"), "lab")
        yield site


def up(site, name, *flags, **options):
    (site.home / "pair.xml").write_text(rspecs.PAIR)
    return site.run("up", site.home / "pair.xml", "--name", name, *flags, **options)


def run(site, *argv, lab="lab", **options):
    return site.run("ssh", lab, "a", "--", shlex.join(argv), **options).stdout.splitlines()


def fetch(site, *hosts, **options):
    return run(site, "python3", "-c", FETCH, *hosts, **options)


def test_nodes_resolve_names_and_reach_outside_hosts(open_site):
    assert fetch(open_site, "www.example.test", ALLOWED) == [
        f"this is {PUBLIC}",
        f"this is {ALLOWED}",
    ]
    over_tcp = ["env", "RES_OPTIONS=use-vc", "getent", "ahostsv4", "www.example.test"]
    assert run(open_site, *over_tcp)[0].startswith(PUBLIC)
    run(open_site, "ping", "-c", "1", "-W", "30", PUBLIC)
    assert "dev eth1" in run(open_site, "ip", "route", "get", "10.10.1.2")[0]


def test_streams_and_datagrams_arrive_whole(open_site):
    run(open_site, "python3", "-c", ECHO, PUBLIC)


def test_a_closed_port_refuses(open_site):
    assert "Connection refused" in fetch(open_site, f"{PUBLIC}:81")[0]
    said = run(open_site, "python3", "-c", DATAGRAM, f"{PUBLIC}:7", f"{PUBLIC}:8")
    assert said == ["echo", "Connection refused"]


def test_the_host_and_closed_ranges_are_out_of_reach(open_site):
    # The last is the node's name for the host's resolver, whose other ports are the host's own.
    closed = [HOST, HOST_PRIVATE, PRIVATE, DENIED, "192.0.0.1", "192.0.0.3"]
    said = fetch(open_site, *closed)
    said += run(open_site, "python3", "-c", DATAGRAM, *(f"{host}:7" for host in closed))
    assert ["No route to host" in line for line in said] == [True] * 12, said


def test_egress_follows_the_server_and_an_administrators_up(island, new_site):
    site = new_site(prefix=island, nodes=10).start()
    reached = [f"this is {PUBLIC}"]
    up(site, "lab")
    up(site, "own", "--egress")
    assert fetch(site, "www.example.test", lab="own") == reached
    assert "Network is unreachable" in fetch(site, PUBLIC)[0]
    refusal = up(site, "theirs", "--egress", "--as", site.user().folder, status=1)
    assert "egress.enabled" in refusal.stderr

    site.stop()
    site.configure({"egress.enabled": True})
    site.start()
    assert fetch(site, "www.example.test") == reached
    site.run("shutdown", "lab")
    site.run("shutdown", "lab", "--clear")
    eventually(lambda: fetch(site, PUBLIC, status=None) == reached, "egress after a thaw")

    site.stop()
    site.configure({"egress.enabled": False})
    site.start()
    assert "Network is unreachable" in fetch(site, PUBLIC)[0]
    assert not any("192.0.0" in line for line in run(site, "cat", "/etc/resolv.conf"))
    assert fetch(site, "www.example.test", lab="own") == reached
    site.run("down", "own")
    up(site, "own")
    assert "Network is unreachable" in fetch(site, PUBLIC, lab="own")[0]
