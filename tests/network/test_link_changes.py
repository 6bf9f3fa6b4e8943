"""A link's settings and a node's addresses change apart from each other."""

import pytest

from support import rspecs
from support.cm import on_nodes, start
from support.rewiring import BEFORE, check_rewiring
from support.shaped_links import pair, round_trips
from support.user import value


def change(lab, *args):
    lab.user.site.run("link", lab.name, *args, "--as", lab.user.folder)


@pytest.mark.drivers
def test_an_end_that_was_stopped_gets_the_change_when_it_boots(new_slice):
    lab = new_slice().create(rspecs.lan(3))
    value(on_nodes(lab, "StopSliver", "n3"))
    change(lab, "lan", "--latency", "20ms")
    assert min(round_trips(lab, "n1", "n2")) >= 40
    start(lab)
    assert min(round_trips(lab, "n3", "n1")) >= 40


@pytest.mark.drivers
def test_a_link_stays_down_across_a_reboot_and_a_shutdown(new_slice):
    lab = new_slice().create(pair())
    change(lab, "ab", "down")
    value(on_nodes(lab, "RestartSliver", "a"))
    lab.wait("ready")
    value(lab.call("Shutdown"))
    value(lab.call("Shutdown", clear=True))
    lab.wait("ready")
    for node in "ab":
        assert "NO-CARRIER" in lab.ssh(node, "ip link show eth1")
    change(lab, "ab", "up")
    assert round_trips(lab, "a", "b", 1)


@pytest.mark.drivers
def test_a_node_cannot_spoil_a_change_through_its_own_interface(new_slice):
    lab = new_slice().create(rspecs.lan(3))
    lab.ssh("n1", "sudo ip link delete eth1")
    lab.ssh("n2", "sudo ip link set eth1 mode dormant state dormant")
    change(lab, "lan", "--latency", "20ms")
    assert min(round_trips(lab, "n2", "n3")) >= 40
    assert lab.status()["status"] == "ready"


@pytest.mark.parametrize("rootless", [False, True])
def test_rewiring_keeps_what_the_user_has_set_up(new_site, rootless):
    site = new_site(rootless=rootless).start()
    check_rewiring(site.user().slice().create(BEFORE))
