"""Rewires a running node whose user has changed its network by hand."""

from .cm import update
from .rspecs import request
from .shaped_links import round_trips

BEFORE = request("abc", {"ab": "ab", "bc": "bc"})
# Node `a` gains an interface and becomes a router. Its route to `c` goes.
AFTER = request("abd", {"ab": "ab", "ad": "ad"})

BY_HAND = """sudo sh -ec '
ip link set eth1 down; ip link set eth1 name mine; ip link set mine up
ip address add 192.168.77.1/24 dev mine; ip address add fd00::1/64 dev mine nodad
ip route add 192.168.78.0/24 via 192.168.77.2
ip route add {to} via {via}
echo 2 >/proc/sys/net/ipv4/conf/all/rp_filter'
"""


def check_rewiring(lab):
    """`lab` runs `BEFORE`. The update must change what differs from it, and nothing else."""
    to, _, via = lab.ssh("a", "ip route | grep via").split()[:3]
    # Renaming the interface drops the plan's route, so the user puts it back.
    lab.ssh("a", BY_HAND.format(to=to, via=f"{via} proto static"))

    update(lab, AFTER)
    assert round_trips(lab, "b", "d", 1), "node a does not forward"
    addresses = lab.ssh("a", "ip -br address show mine")
    assert "192.168.77.1/24" in addresses and "fd00::1/64" in addresses
    routes = lab.ssh("a", "ip route | grep via | cut -d' ' -f1")
    assert routes == "192.168.78.0/24"
    assert lab.ssh("a", "cat /proc/sys/net/ipv4/conf/all/rp_filter") == "2"
