"""What differs with ZFS, Ceph RBD, Incus and older switches, on a simulated engine."""

import pytest

from support import eventually, rspecs
from support.machines import free_slots, overview, pinned, places
from support.openapi import Description
from support.papi import add_package
from support.simulated import simulated_site
from support.user import value
from support.volumes import Volume, mount

MEMBERS = dict.fromkeys(["m1", "m2", "m3"], 4096)


class Node:
    """The one node of a slice, with the snapshots `old` and `new` of the files of those names."""

    def __init__(self, site, engine):
        self.site, self.lab = site, site.user().slice().create(rspecs.SINGLE)
        [self.instance] = engine.nodes()
        for name in ("old", "new"):
            self.instance.files = name
            self.snapshot("take", name)
        self.instance.files = "live"

    def snapshot(self, verb, name, **options):
        who = ["--as", self.lab.user.folder]
        return self.site.run("snapshot", verb, self.lab.name, "a", name, *who, **options)

    def state(self):
        return self.instance.status, self.instance.boots, self.instance.files

    def error(self):
        [details] = self.lab.status()["details"].values()
        return details["error"]


@pytest.fixture
def zfs():
    with simulated_site(MEMBERS, pool_driver="zfs") as (site, engine):
        yield Node(site.start(), engine), engine


@pytest.fixture
def ceph():
    with simulated_site(MEMBERS, pool_driver="ceph") as (site, engine):
        yield site.start(), engine


def restart(site):
    site.stop()
    site.start()


def test_on_zfs_an_older_snapshot_is_refused_until_the_newer_is_deleted(zfs):
    node, _ = zfs
    refusal = node.snapshot("revert", "old", status=1).stderr
    assert "zfs pool" in refusal and 'delete ["new"] first' in refusal
    assert node.state() == ("Running", 1, "live")
    node.snapshot("revert", "new")
    assert node.state() == ("Running", 2, "new")
    node.snapshot("rm", "new")
    node.snapshot("revert", "old")
    assert node.state() == ("Running", 3, "old")


def test_a_deletion_that_is_still_due_comes_before_the_revert(zfs):
    node, engine = zfs
    with engine.away(node.instance.location, keeps_running=True):
        node.lab.wait("failed")
        node.snapshot("rm", "new")
        path = f"/tessera/v1/slices/{node.lab.name}/nodes/a/snapshots/old/revert"
        assert node.lab.user.http("POST", path, {}).status == 200
    eventually(lambda: node.state() == ("Running", 2, "old"), "the revert")


def test_a_refused_restore_is_reported_and_never_tried_again(zfs):
    node, engine = zfs
    engine.pool.take_snapshot(node.instance, "an-operators")
    assert "subsequent snapshot" in node.snapshot("revert", "new", status=1).stderr
    assert node.state() == ("Running", 2, "live")

    engine.pool.delete_snapshot(node.instance, "an-operators")
    restart(node.site)
    node.lab.wait("ready")
    assert node.state() == ("Running", 2, "live")
    assert "cannot revert the node's files" in node.error()
    node.snapshot("revert", "new")
    assert node.state() == ("Running", 3, "new")
    assert not node.error()


def test_a_snapshot_that_cannot_be_deleted_keeps_no_node_down(zfs):
    node, engine = zfs
    old, new = node.instance.snapshots
    engine.pool.busy.add(old)
    node.snapshot("rm", "old")
    node.snapshot("revert", "new")
    assert node.state() == ("Running", 2, "new")
    engine.pool.busy.clear()
    eventually(lambda: list(node.instance.snapshots) == [new], "the deletion")


def volume_on_m2(site, engine):
    """A user, and a request that mounts a volume which was made while `m1` took no nodes."""
    user = site.user()
    engine.configure("m1", {"scheduler.instance": "manual"})
    eventually(lambda: overview(site)[1]["m1"]["status"] == "closed", "m1 to close")
    volume = Volume(user)
    engine.configure("m1", {})
    eventually(lambda: free_slots(user)["m1"], "m1 to open")
    return user, rspecs.request("a", inside={"a": mount(volume.name, "/v")})


def member_for(user, request):
    lab = user.slice()
    _, manifest = value(lab.call("CreateSliver", rspec=request))
    lab.wait("ready")
    return places(manifest)["a"]


def test_on_ceph_a_volume_keeps_its_member_through_a_restart(ceph):
    site, engine = ceph
    user, request = volume_on_m2(site, engine)
    restart(site)
    assert [member_for(user, request) for _ in range(2)] == ["m2", "m2"]
    refusal = user.slice().call("CreateSliver", rspec=pinned(request, a="m3"))
    assert "lxd.shared_pool" in refusal["output"]


@pytest.mark.parametrize(("is_mounted", "member"), [(True, "m2"), (False, "m1")])
def test_on_ceph_a_volume_of_the_first_release_gets_one_member(ceph, is_mounted, member):
    site, engine = ceph
    user, request = volume_on_m2(site, engine)
    if is_mounted:
        member_for(user, request)
    for volume in engine.pool.volumes.values():
        del volume["config"]["user.tessera.member"]
    restart(site)
    assert [member_for(user, request) for _ in range(2)] == [member, member]


def test_on_ceph_a_volume_outlasts_the_removal_of_its_member(ceph):
    site, engine = ceph
    user, request = volume_on_m2(site, engine)
    engine.expel("m2")
    restart(site)
    assert [member_for(user, request) for _ in range(2)] == ["m1", "m1"]


@pytest.mark.parametrize(("is_incus", "allowed"), [(False, "true"), (True, "32MiB")])
def test_swap_is_asked_for_in_the_engines_own_terms(is_incus, allowed):
    with simulated_site(MEMBERS, is_incus=is_incus) as (site, engine):
        admin = site.start().user(None, "--admin")
        for max_swap in (128, 160):
            name = add_package(admin, max_physical_memory=128, max_swap=max_swap)["name"]
            admin.slice().create(rspecs.request("a", inside={"a": f'<sliver_type name="{name}"/>'}))
        assert [it.config["limits.memory.swap"] for it in engine.nodes()] == ["false", allowed]


def test_a_switch_that_cannot_probe_is_a_warning_and_a_lost_member_is_left_out():
    """The simulated switches are those of the first release."""
    with simulated_site(MEMBERS, {"lxd.network": "trunk"}) as (site, engine):
        admin = site.start().user(None, "--admin")
        with engine.away("m3"):
            eventually(lambda: overview(site)[1]["m3"]["status"] == "offline", "m3 to be lost")
            reply = admin.http("POST", "/tessera/v1/cluster/probe")
            said = site.run("doctor").stdout
    Description("cluster").check_reply("POST", "/cluster/probe", reply)
    statuses = {it["machine"]: it["status"] for it in reply.json}
    assert statuses == {"m1": "untested", "m2": "untested"}
    assert "m2 was not tested" in said and "stop the instance link-switch-" in said
