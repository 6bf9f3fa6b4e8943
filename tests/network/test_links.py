"""Links behave as asked. Bounds are one-sided and wide: the benchmark has the exact figures."""

import contextlib
import os
import signal
from pathlib import Path

import pytest

from support import eventually, rspecs
from support.shaped_links import pair, python, round_trips, shaping, throughput

EMULAB = "http://www.protogeni.net/resources/rspec/ext/emulab/1"
VLAN = "http://www.geni.net/resources/rspec/ext/shared-vlan/1"

SEND = """
import socket, sys
wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
wire.bind(("eth1", 0))
for frame in sys.argv[1:]:
    wire.send(bytes.fromhex(frame))
"""


@pytest.mark.drivers
def test_latency_holds_in_each_direction_by_itself(new_slice):
    lab = new_slice().create(pair(shaping("a:ab", "b:ab", latency=50)))
    assert min(round_trips(lab, "a", "b")) >= 50
    both = new_slice().create(pair(shaping(latency=50)))
    assert min(round_trips(both, "a", "b")) >= 100


@pytest.mark.drivers
@pytest.mark.parametrize("latency", [0, 5])
def test_capacity_holds_one_way_only(new_slice, latency):
    lab = new_slice().create(pair(shaping("a:ab", "b:ab", capacity=1000, latency=latency)))
    assert 0 < throughput(lab, "a", "b") < 3
    assert throughput(lab, "b", "a", "-n 4M") > 3


@pytest.mark.drivers
def test_a_lan_limits_what_a_member_receives(new_slice):
    inside = {"lan": shaping("lan", "c:lan", capacity=1000, latency=30)}
    lab = new_slice().create(rspecs.request("abc", {"lan": "abc"}, inside=inside))
    assert min(round_trips(lab, "a", "c")) >= 30
    assert 0 < throughput(lab, "a", "c") < 3
    assert throughput(lab, "a", "b", "-n 4M") > 3


@pytest.mark.drivers
def test_loss_takes_some_frames_or_all(new_slice):
    lab = new_slice().create(pair(shaping("a:ab", "b:ab", packet_loss=0.3)))
    eventually(lambda: round_trips(lab, "a", "b", 1, "-W 1"), "an answer")
    assert 20 < len(round_trips(lab, "a", "b", 100, "-i 0.002 -W 1")) < 100
    dead = new_slice().create(pair(shaping(packet_loss=1)))
    assert round_trips(dead, "a", "b", 5, "-i 0.01 -W 1") == []


@pytest.mark.drivers
def test_root_in_a_node_has_tc_to_itself(new_slice):
    lab = new_slice().create(pair(shaping(capacity=1000, latency=20)))
    assert "noqueue" in lab.ssh("a", "tc qdisc show dev eth1")
    lab.ssh("a", "sudo tc qdisc add dev eth1 root tbf rate 1gbit burst 1mb limit 1mb")
    assert min(round_trips(lab, "a", "b")) >= 40
    assert throughput(lab, "a", "b") < 3


@pytest.mark.drivers
def test_odd_frames_cross_a_shaped_link_unchanged(new_slice):
    lab = new_slice().create(pair(shaping(capacity=10000, latency=1)))
    source = "020000aaaaaa"
    frames = {
        "spanning tree": "0180c2000000" + source + "0026424203" + "00" * 43,
        "multicast": "01005e010203" + source + "88b5" + "11" * 46,
        "tagged": "ffffffffffff" + source + "8100a00588b5" + "22" * 46,
        "jumbo": "ffffffffffff" + source + "88b5" + "33" * 9000,
    }
    for node in "ab":
        lab.ssh(node, "sudo ip link set eth1 mtu 9000")
    heard = overhear(lab, "b", "ether src 02:00:00:aa:aa:aa", len(frames))
    python(lab, "a", SEND, *frames.values())
    pcap = heard()
    assert [name for name, frame in frames.items() if frame not in pcap] == []


@pytest.mark.drivers
@pytest.mark.parametrize("floods", [True, False])
def test_only_a_hub_shows_one_member_anothers_frames(new_slice, floods):
    hub = f'<link_attribute xmlns="{EMULAB}" key="nomac_learning" value="yep"/>'
    inside = {"lan": hub if floods else ""}
    lab = new_slice().create(rspecs.request("abc", {"lan": "abc"}, inside=inside))
    assert round_trips(lab, "a", "b")
    heard = overhear(lab, "c", "icmp", 1)
    lab.ssh("a", "ping -c 1 -p 0b0b b && ping -c 1 -p 0c0c c")
    assert ("0b0b0b0b" if floods else "0c0c0c0c") in heard()


@pytest.mark.drivers
def test_slices_with_the_same_addresses_hear_nothing_of_each_other(new_slice):
    ours, theirs = (new_slice().create(pair(shaping(latency=1))) for _ in range(2))
    assert ours.manifest.addresses("b") == theirs.manifest.addresses("b")
    heard = overhear(ours, "b", "icmp", 1)
    theirs.ssh("a", "ping -c 1 -p 0e0e b; ping -b -c 1 -W 0.1 -p 0e0e 10.10.1.255; true")
    ours.ssh("a", "ping -c 1 -p 0a0a b")
    assert "0a0a0a0a" in heard()


@pytest.mark.drivers
def test_a_shared_vlan_joins_slices_where_the_operator_allows(new_site):
    user = new_site({"links.shared_vlans": ["campus", "annex"]}).start().user()

    def on_vlan(name, host):
        shared = f'<link_shared_vlan xmlns="{VLAN}" name="{name}"/>'
        request = rspecs.request(["a"], {"lan": ["a"]}, inside={"lan": shared})
        address = f'<ip address="10.9.0.{host}" netmask="255.255.255.0"/>'
        return request.replace('"a:lan"/>', f'"a:lan">{address}</interface>', 1)

    refusal = user.slice().call("CreateSliver", rspec=on_vlan("other", 9))
    assert refusal["code"] != 0 and "links.shared_vlans" in refusal["output"]
    names = ["campus", "campus", "campus", "annex"]
    labs = [user.slice().create(on_vlan(name, host)) for host, name in enumerate(names, 1)]
    assert round_trips(labs[0], "a", "10.9.0.2")
    assert not round_trips(labs[0], "a", "10.9.0.4", 1, "-W 0.5")
    labs[0].delete()
    assert round_trips(labs[1], "a", "10.9.0.3")


@pytest.mark.parametrize("rootless", [False, True])
def test_the_relay_outlives_the_server_and_is_restarted(new_site, rootless):
    site = new_site(rootless=rootless).start()
    user = site.user()
    lab = user.slice().create(pair(shaping(capacity=1000, latency=20)))
    assert throughput(lab, "a", "b") < 3
    [relay] = relays(site)

    mark = os.urandom(8).hex()
    lab.ssh("a", f"ping -p {mark} -i 0.05 b > /tmp/pings 2>&1 < /dev/null &")
    [ping] = eventually(lambda: processes(f"ping\0-p\0{mark}"), "ping to start")
    pings = Path(f"/proc/{ping}/fd/1")
    site.kill()
    before = pings.read_text().count("time=")
    eventually(lambda: pings.read_text().count("time=") > before + 3, "pings with no server")
    site.start()
    lab.wait("ready")
    assert relays(site) == [relay]

    os.kill(relay, signal.SIGKILL)
    eventually(lambda: set(relays(site)) - {relay}, "a new relay")
    assert min(eventually(lambda: round_trips(lab, "b", "a", 1, "-W 1"), "an answer")) >= 40
    lab.delete()
    eventually(lambda: not relays(site), "the relay to end with the last slice")


def overhear(lab, node, wanted, count):
    """Starts tcpdump in a node. The result waits for `count` frames, and gives them in hex."""
    tcpdump = f"sudo timeout 100 tcpdump -i eth1 --immediate-mode -c {count} -w - {wanted}"
    listening = "until grep -qs listening /tmp/said; do sleep 0.02; done"
    lab.ssh(node, f"{tcpdump} > /tmp/pcap 2> /tmp/said < /dev/null & {listening}")
    ended = "until grep -q captured /tmp/said; do sleep 0.02; done"
    return lambda: lab.ssh(node, f"{ended}; od -An -v -tx1 /tmp/pcap | tr -d ' \\n'")


def relays(site):
    return processes(f"tessera-relay\0--local-driver-relay\0{site.data}")


def processes(start):
    """The ids of the processes whose command line starts so."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if (process / "cmdline").read_bytes().startswith(start.encode()):
                found.append(int(process.name))
    return found
