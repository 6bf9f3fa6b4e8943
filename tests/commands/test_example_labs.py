"""Each example lab does what its opening comment says."""

import json
import re

import pytest

from support import EXAMPLES, eventually


@pytest.fixture
def up(site, alice):
    """Builds an example, and gives a function that runs a command in one of its nodes."""
    built = []

    def build(example):
        name = f"example-{example}"
        built.append(name)
        site.run("up", EXAMPLES / f"{example}.xml", "--name", name, "--as", alice.folder)

        def run(node, command, status=0):
            ssh = ["ssh", "--as", alice.folder, name, node, "--", command]
            return site.run(*ssh, status=status).stdout

        return run

    yield build
    for name in built:
        site.run("down", name, "--as", alice.folder)


def test_routing(up):
    run = up("routing")
    assert "ttl=62" in run("alice", "ping -c1 -w30 bob")
    run("r1", "sudo sysctl net.ipv4.ip_forward=0")
    run("alice", "ping -c1 -W0.3 bob", status=1)


def test_bottleneck(up):
    run = up("bottleneck")
    times = re.findall(r"time=([\d.]+)", run("sender1", "ping -c3 -i0.2 -w30 receiver"))
    assert min(map(float, times)) >= 39

    run("receiver", "iperf3 -sD; until ss -ltn | grep -q :5201; do sleep 0.05; done")
    received = json.loads(run("sender2", "iperf3 -Jc receiver -t2"))["end"]["sum_received"]
    assert 0 < received["bits_per_second"] < 11e6


def test_lan(up):
    run = up("lan")
    run(
        "host3",
        "sudo tcpdump -lni eth1 arp or icmp >seen 2>said & "
        "until grep -qs listening said; do sleep 0.05; done",
    )
    assert "10.10.1.2 dev eth1 lladdr" in run("host1", "ping -c1 -w30 host2 && ip neigh")
    # A later broadcast, by which the capture is known to have got past the pings.
    run("host1", "ping -c1 -w30 host4")
    seen = run("host3", "until grep -q 'who-has 10.10.1.4' seen; do sleep 0.05; done; cat seen")
    assert "who-has 10.10.1.2" in seen
    assert "ICMP" not in seen


def test_webserver(up):
    run = up("webserver")
    page = eventually(lambda: run("client", "curl -s http://server:8000/", None), "the web server")
    assert page == "Hello from Tessera\n"


def test_grid(up):
    assert f"ttl={64 - 17}" in up("grid")("r0c0", "ping -c1 -w60 r9c9")
