"""Egress. Each site here runs in a namespace whose only neighbour is a stand-in for the world."""

import contextlib
import shlex
import subprocess
import sys

import pytest

from support import ROOT, eventually, needs_root, rspecs

pytestmark = [needs_root, pytest.mark.drivers]

HOST, HOST_PRIVATE = "203.0.113.1", "10.77.0.1"
PUBLIC, DENIED, ALLOWED, PRIVATE = "203.0.113.10", "203.0.113.11", "10.77.0.10", "10.78.0.10"
STUB_RESOLVER = "127.0.0.53"

FETCH = """
import sys, urllib.request
for host in sys.argv[1:]:
    try:
        print(urllib.request.urlopen(f"http://{host}/", timeout=30).read().decode())
    except OSError as error:
        print(error)
"""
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
    """The command that enters the host's namespace. The host has services of its own."""
    resolv_conf = tmp_path_factory.mktemp("island") / "resolv.conf"
    resolv_conf.write_text(f"nameserver {STUB_RESOLVER}\n")
    with contextlib.ExitStack() as stack:

        def start(*argv):
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            process = stack.enter_context(subprocess.Popen(argv, **pipes))
            assert process.stdout.readline()
            return process.pid

        def settle(pid, addresses, script):
            enter = ["nsenter", f"--target={pid}", "--net", "--mount"]
            script += "; ip link set lo up; ip link set wire up"
            for address in addresses:
                script += (
                    f"; ip address add {address}/{12 if address[:3] == '10.' else 24} dev wire"
                )
            subprocess.run([*enter, "sh", "-ec", script], check=True)
            return enter

        host, world = (start("unshare", "-nm", "sh", "-c", "echo; cat") for _ in range(2))
        own, others = [HOST, HOST_PRIVATE], [PUBLIC, DENIED, ALLOWED, PRIVATE]
        enter = settle(
            host,
            own,
            f"ip link add wire type veth peer name wire netns {world}; "
            f"mount --bind {resolv_conf} /etc/resolv.conf; "
            "echo 0 65534 > /proc/sys/net/ipv4/ping_group_range",
        )
        outside_hosts = [sys.executable, ROOT / "tests" / "support" / "outside_hosts.py"]
        start(*settle(world, others, "true"), *outside_hosts, *others)
        start(*enter, *outside_hosts, *own, STUB_RESOLVER)
        everyone = [*own, *others, STUB_RESOLVER]
        said = subprocess.check_output([*enter, sys.executable, "-c", FETCH, *everyone], text=True)
        assert said.splitlines() == [f"this is {address}" for address in everyone]
        yield enter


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
