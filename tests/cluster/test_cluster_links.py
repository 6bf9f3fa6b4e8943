"""What links and volumes do only on a cluster. The driver suite has the rest."""

import pytest

from support import eventually, rspecs
from support.cm import update
from support.machines import pinned
from support.shaped_links import pair, round_trips, shaping
from support.volumes import Volume, blockstore, mount

pytestmark = pytest.mark.cluster


def crosses(lab, size):
    """Whether a packet of this size gets from `a` to `b` whole."""
    return bool(round_trips(lab, "a", "b", 1, f"-M do -W 10 -s {size - 28}"))


@pytest.mark.parametrize("far", ["m1", "m2"])
def test_a_link_is_the_same_within_a_member_and_between_two(driver, site, new_slice, far):
    before = driver.engine.get("/networks")
    lab = new_slice().create(pinned(pair(shaping(latency=10)), a="m1", b=far))
    assert lab.ssh("a", "cat /sys/class/net/eth1/mtu") == "1500"
    assert crosses(lab, 1500)
    assert min(round_trips(lab, "a", "b")) >= 20
    assert [path for path in driver.engine.get("/networks") if path not in before] == []
    lab.delete()
    eventually(lambda: not driver.ports(site), "the ports to go", pause=0.5)


def test_a_link_carries_nothing_but_what_its_nodes_send(new_slice):
    lab = new_slice().create(pinned(rspecs.PAIR, a="m1", b="m2"))
    answers = lab.ssh("a", "ping -6 -n -c 2 ff02::1%eth1 | grep -o 'from [^%]*' | sort -u")
    assert len(answers.splitlines()) == 2, answers


@pytest.fixture
def narrow(driver):
    """A network whose members' own has the usual MTU of 1,500."""
    driver.engine.create_network("narrow", 1450, tunnel_id=2)
    yield "narrow"
    driver.engine.call("DELETE", "/networks/narrow")


def test_a_narrow_network_narrows_links_and_sites_on_one_stay_apart(narrow, new_site):
    users = [new_site({"lxd.network": narrow}).start().user() for _ in range(2)]
    # Their links have the same numbers, and their nodes the same addresses of both kinds.
    ours, theirs = (it.slice().create(pinned(rspecs.PAIR, a="m1", b="m2")) for it in users)
    assert ours.ssh("a", "cat /sys/class/net/eth1/mtu") == "1380"
    assert crosses(ours, 1380)
    theirs.ssh("b", "sudo ip address add 10.10.1.99/24 dev eth1")
    assert round_trips(theirs, "a", "10.10.1.99", 1)
    assert not round_trips(ours, "a", "10.10.1.99", 1, "-W 1")


def test_an_interface_that_its_node_deleted_can_be_made_again_or_given_up(new_slice):
    lab = new_slice().create(rspecs.request("ab", {"ab": "ab", "spare": "ab"}))
    lab.ssh("a", "sudo touch /run/same-boot; sudo ip link del eth1; sudo ip link del eth2")
    lab.ssh("b", "sudo ip link set eth2 down name hidden")
    update(lab, rspecs.PAIR)
    assert round_trips(lab, "a", "b", 1)
    assert lab.ssh("b", "ls /sys/class/net").split() == ["eth1", "lo"]
    lab.ssh("a", "test -e /run/same-boot")


def test_links_come_back_when_their_switch_is_stopped(driver, site, new_slice):
    lab = new_slice().create(pinned(pair(shaping(latency=10)), a="m1", b="m2"))
    lab.ssh("b", "sudo touch /run/same-boot")
    state = f"/instances/{driver.switches(site)['m2']['name']}/state?project={site.project}"
    driver.engine.call("PUT", state, {"action": "stop", "force": True})
    times = eventually(lambda: round_trips(lab, "a", "b", 1, "-W 1"), "an answer", 180)
    assert min(times) >= 20
    lab.wait("ready")
    lab.ssh("b", "test -e /run/same-boot")


def test_without_a_network_only_links_between_members_are_refused(new_site):
    site = new_site()
    del site.settings["lxd.network"]
    site.configure({})
    user = site.start().user()
    assert round_trips(user.slice().create(pinned(rspecs.PAIR, a="m1", b="m1")), "a", "b", 1)
    refusal = user.slice().call("CreateSliver", rspec=pinned(rspecs.PAIR, a="m1", b="m2"))
    assert refusal["code"] != 0 and "lxd.network" in refusal["output"]


def test_without_a_shared_pool_volumes_keep_their_nodes_on_one_member(driver, new_site):
    site = new_site().start()
    user = site.user()
    volume = Volume(user)
    assert "filesystem_path" not in volume.read()
    site.stop()
    site.start()

    def stored():
        listed = driver.listed(site, "/storage-pools/default/volumes/custom")
        return sorted((it["name"].partition("-")[0], it["location"]) for it in listed)

    inside = {"a": mount(volume.name, "/v"), "b": blockstore("/b", "8MB")}
    request = rspecs.request("ab", inside=inside)
    refusal = user.slice().call("CreateSliver", rspec=pinned(request, a="m2"))
    assert refusal["code"] != 0 and "lxd.shared_pool" in refusal["output"]
    lab = user.slice().create(pinned(request, b="m3"))
    assert stored() == [("scratch", "m3"), ("volume", "m1")]
    lab.delete()
    volume.delete()
    eventually(lambda: not stored(), "the storage to go", pause=0.5)
