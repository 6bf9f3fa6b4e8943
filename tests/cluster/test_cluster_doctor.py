"""`doctor` finds what cuts links between members."""

import contextlib
import json
from pathlib import Path

import pytest

from support import rspecs
from support.cluster import NETWORK
from support.machines import pinned
from support.shaped_links import round_trips

pytestmark = pytest.mark.cluster

ALL_PASS = [("ok", "test frames pass between m1, m2, m3")]


@pytest.fixture
def cluster(driver):
    if not driver.cluster:
        pytest.skip("the members of the cluster in TESSERA_CLUSTER take no commands")
    if not Path("/proc/sys/net/bridge").exists():
        pytest.skip("the kernel's br_netfilter is not loaded")
    return driver.cluster


def findings(site, status=0):
    found = json.loads(site.run("doctor", "--json", status=status).stdout)
    return [(it["verdict"], it["text"]) for it in found if it["topic"] == "links"]


@contextlib.contextmanager
def dropping_forwarded(member):
    """Gives a member the policy that Docker does. It applies to bridges through `br_netfilter`."""
    member.shell("echo 1 >/proc/sys/net/bridge/bridge-nf-call-ip6tables")
    member.shell("nft add table ip6 docker")
    try:
        hook = "type filter hook forward priority 0; policy drop;"
        member.shell(f"nft 'add chain ip6 docker forward {{ {hook} }}'")
        yield lambda rule: member.shell(f"nft add rule ip6 docker forward {rule} accept")
    finally:
        member.shell("nft delete table ip6 docker")


def test_frames_are_sent_before_there_is_any_lab(new_site):
    assert findings(new_site().start()) == ALL_PASS


@pytest.mark.parametrize(("name", "others"), [("m1", "m2, m3"), ("m3", "m1, m2")])
def test_a_member_that_drops_forwarded_frames_is_named(cluster, site, new_slice, name, others):
    lab = new_slice().create(pinned(rspecs.PAIR, a="m2", b=name))
    with dropping_forwarded(cluster[name]) as accept:
        # Many firewalls let pings through, and links are cut all the same.
        accept("meta l4proto ipv6-icmp")
        assert not round_trips(lab, "a", "b", 1, "-W 1")
        (verdict, text), rest = findings(site, status=1)
        assert verdict == "problem" and text.startswith(f"links to {name} lose frames")
        assert f"ip6tables -I DOCKER-USER -i {NETWORK} -o {NETWORK} -j ACCEPT" in text
        assert rest == ("ok", f"test frames pass between {others}")

        accept(f"iifname {NETWORK} oifname {NETWORK}")
        assert findings(site) == ALL_PASS
        assert round_trips(lab, "a", "b", 1, "-w 30")


def test_a_member_that_passes_only_small_frames_is_named(cluster, site):
    with dropping_forwarded(cluster["m3"]) as accept:
        accept("meta length le 1500")
        (verdict, text), _ = findings(site, status=1)
    assert verdict == "problem" and text.startswith("links to m3 lose frames")
    assert "1500 bytes" in text and "bridge.mtu" in text
