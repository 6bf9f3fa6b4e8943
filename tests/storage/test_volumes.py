"""Volumes and blockstores as real storage in nodes."""

import json
import os
import signal
import socket
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

from support import eventually, needs_root, rspecs
from support.cm import details, start
from support.geni import Geni
from support.papi import add_package
from support.user import value
from support.volumes import Volume, blockstore, create, mount

MIB = 1 << 20


@pytest.fixture(scope="module")
def owner(driver):
    settings = {"volumes.sizes_mib": [8, 64], "limits.storage_mib_per_user": 1000}
    with closing(driver.site({**settings, "leases.min_seconds": 0})) as site:
        yield site.start().user()


def node_with(*elements):
    return rspecs.request(["a"], inside={"a": "".join(elements)})


def update(lab, rspec):
    sliver = value(lab.call("Resolve", urn=lab.urn))["sliver_urn"]
    ticket = value(lab.call("UpdateSliver", rspec=rspec, sliver_urn=sliver))
    value(lab.call("RedeemTicket", ticket=ticket))


def mount_points(lab):
    return lab.ssh("a", "cut -d' ' -f5 /proc/self/mountinfo").split()


def fills(lab, path, mib):
    command = f"dd if=/dev/urandom of={path}/fill bs=1M count={mib} conv=fsync 2>&1 && echo fits"
    return lab.ssh("a", command, status=None)


@pytest.mark.drivers
def test_nodes_share_a_volume_that_outlives_them(owner):
    volume = Volume(owner)
    inside = {"a": mount(volume.name, "/data/deep"), "b": mount(volume.name, "/in", readonly=True)}
    lab = owner.slice().create(rspecs.request(["a", "b"], inside=inside))
    lab.ssh("a", "echo kept > /data/deep/note")
    assert lab.ssh("b", "cat /in/note") == "kept"
    writes = "sudo mount -o remount,bind,rw /in; sudo touch /in/new 2>&1"
    assert "Read-only" in lab.ssh("b", writes, status=1)

    assert len(volume.references()) == 2
    refusal = owner.http("DELETE", volume.path).json
    assert (refusal["code"], refusal["refs"]) == ("VolumeInUse", volume.references())
    value(lab.call("RestartSliver"))
    lab.wait("ready")
    assert lab.ssh("a", "cat /data/deep/note") == "kept"

    lab.delete()
    assert volume.references() == []
    later = owner.slice().create(node_with(mount(volume.name, "/again")))
    assert later.ssh("a", "cat /again/note") == "kept"
    later.delete()
    volume.delete()


@pytest.mark.drivers
def test_a_volume_is_taken_from_a_node_that_is_stopped(owner):
    volume = Volume(owner)
    lab = owner.slice().create(node_with(mount(volume.name, "/data")))
    value(lab.call("StopSliver"))
    eventually(lambda: details(lab)["a"] == ("stopped", "notready"), "the node to stop")
    volume.delete(force=True)
    start(lab)
    assert "/data" not in mount_points(lab)
    lab.delete()


def test_a_geni_node_uses_a_package_and_a_volume_and_its_file_is_read_over_nfs(owner):
    package = add_package(owner.site.user(None, "--admin"), max_physical_memory=192)
    volume, lab = Volume(owner), owner.slice()
    sized = f'<sliver_type name="{package["name"]}"/>'
    Geni(lab).start(node_with(sized, mount(volume.name, "/results")))
    lab.ssh("a", "df -m --output=size /dev/shm > /results/shm")
    # A node's /dev/shm is a quarter of its memory.
    assert int(volume.cat("shm").split()[1]) * 4 == 192
    lab.delete()


@pytest.mark.drivers
def test_a_mount_inside_a_home_folder_leaves_that_to_its_user(owner):
    lab = owner.slice().create(node_with(blockstore(f"/home/{owner.name}/work", "8MB")))
    lab.ssh("a", "touch ~/note ~/work/note")
    lab.delete()


def test_only_its_owner_can_mount_a_volume(owner):
    volume = Volume(owner)
    stranger = owner.site.user()
    reply = stranger.slice().call("CreateSliver", rspec=node_with(mount(volume.name, "/data")))
    assert (reply["code"], volume.name in reply["output"]) == (12, True)
    assert volume.references() == []


def test_a_ticket_holds_the_volumes_that_it_promises(owner):
    volume, lab = Volume(owner), owner.slice()
    ticket = value(lab.call("GetTicket", rspec=node_with(mount(volume.name, "/data"))))
    assert len(volume.references()) == 1
    value(lab.call("ReleaseTicket", ticket=ticket))
    assert volume.references() == []


def test_a_node_that_expires_takes_its_reference_along(owner):
    volume = Volume(owner)
    lab = owner.slice().create(node_with(mount(volume.name, "/data")))
    assert len(volume.references()) == 1

    def is_shortened():
        soon = datetime.now(UTC) + timedelta(seconds=2)
        return lab.call("RenewSlice", expiration=soon.isoformat())["code"] == 0

    eventually(is_shortened, "a short lease")
    eventually(lambda: volume.references() == [], "the reference to go")


def test_a_blockstore_keeps_its_files_when_it_is_moved_or_renamed(owner):
    def stores(**paths):
        return node_with(*(blockstore(path, "8MB", name) for name, path in paths.items()))

    def holds(listing):
        eventually(lambda: lab.ssh("a", "echo /[xyz]/*") == listing, listing)

    lab = owner.slice().create(stores(one="/x", two="/y"))
    lab.ssh("a", "touch /x/1 /y/2")
    update(lab, stores(one="/y", two="/x"))
    holds("/x/2 /y/1")
    update(lab, stores(one="/z", new="/y", renamed="/x"))
    holds("/x/2 /z/1")
    lab.delete()


@pytest.mark.drivers
def test_mounts_come_and_go_while_a_node_runs(owner, tmp_path):
    volume = Volume(owner)
    lab = owner.slice().create(node_with(blockstore("/scratch", "16MB")))
    lab.ssh("a", "echo old > /scratch/note; sudo touch /run/same-boot")
    # A link that would name a folder of the host, were it followed there.
    lab.ssh("a", f"sudo mkdir -p {tmp_path} && sudo ln -s {tmp_path} /link")

    update(lab, node_with(blockstore("/scratch", "32MB"), mount(volume.name, "/link/data")))
    eventually(lambda: f"{tmp_path}/data" in mount_points(lab), "the volume to be mounted")
    assert list(tmp_path.iterdir()) == []
    assert lab.ssh("a", "cat /scratch/note") == "old"
    assert mount_points(lab).count("/scratch") == 1

    update(lab, node_with(mount(volume.name, "/link/data")))
    eventually(lambda: "/scratch" not in mount_points(lab), "the blockstore to go")
    update(lab, node_with(blockstore("/scratch", "16MB"), mount(volume.name, "/link/data")))
    eventually(lambda: "/scratch" in mount_points(lab), "a new blockstore")
    assert lab.ssh("a", "ls /scratch") == ""

    volume.delete(force=True)
    eventually(lambda: f"{tmp_path}/data" not in mount_points(lab), "the volume to be unmounted")
    lab.ssh("a", "test -e /run/same-boot")
    lab.wait("ready")
    lab.delete()


@pytest.mark.drivers
@needs_root
def test_writes_past_the_size_are_refused(owner):
    volume = Volume(owner, size=8)
    lab = owner.slice().create(node_with(mount(volume.name, "/v"), blockstore("/b", "8MB")))
    for path in ["/v", "/b"]:
        assert "fits" in fills(lab, path, 4)
        assert "quota exceeded" in fills(lab, path, 16)
        lab.ssh("a", f"rm {path}/fill")
        # A subvolume would have no quota.
        assert "not permitted" in lab.ssh("a", f"sudo btrfs sub create {path}/s 2>&1", status=1)
    lab.delete()


@needs_root
def test_nfs_cannot_write_past_the_size(owner):
    by_nfs = Volume(owner, size=8)
    assert by_nfs.put("small", os.urandom(MIB))
    assert not by_nfs.put("large", os.urandom(16 * MIB))


def test_volumes_and_blockstores_share_one_quota(owner):
    user = owner.site.user()
    lab, volume = user.slice(), Volume(user, size=64)
    large = node_with(blockstore("/b", "990MiB"))
    reply = lab.call("GetTicket", rspec=large)
    assert (reply["code"], "936 free of 1000" in reply["output"]) == (6, True), reply
    volume.delete()
    value(lab.call("GetTicket", rspec=large))
    assert create(user, size=64).json["code"] == "QuotaExceeded"
    lab.delete()
    assert create(user, size=64).status == 201


@pytest.mark.parametrize("rootless", [False, True])
def test_data_outlives_the_server_and_a_reboot(new_site, rootless):
    site = new_site(rootless=rootless).start()
    user = site.user()
    volume = Volume(user)
    assert volume.put("sent", b"by NFS")
    lab = user.slice().create(node_with(mount(volume.name, "/v"), blockstore("/b", "1GB")))
    lab.ssh("a", "sudo cat /v/sent | tee /b/copy > /v/copy")

    site.kill()
    site.start()
    lab.wait("ready")
    assert mount_points(lab).count("/v") == 1

    site.kill()
    os.kill(keeper_of(site), signal.SIGKILL)
    site.start()
    lab.wait("ready")
    assert lab.ssh("a", "cat /b/copy /v/copy") == "by NFSby NFS"

    site.stop()
    site.run("stop", "--destroy")
    site.start()
    assert (volume.cat("copy"), volume.references()) == (b"by NFS", [])
    volume.delete()
    assert not list((site.data / "nodes").glob("pool*"))


def keeper_of(site):
    return json.loads((site.data / "nodes" / "keeper").read_text())["record"]["pid"]


def test_a_crash_leaves_no_volume_half_made_or_half_deleted(new_site):
    site = new_site().start()
    user = site.user()
    old = Volume(user)
    new = [create(user).json["uuid"] for _ in range(5)]
    assert user.http("DELETE", old.path).status == 204
    site.kill()
    site.start()

    def states():
        return {it["uuid"]: it["state"] for it in user.http("GET", "/volumes").json}

    eventually(lambda: states() == dict.fromkeys(new, "ready"), "the volumes to settle")


def test_missing_storage_is_reported_and_never_replaced(new_site):
    site = new_site({"storage.quotas": False}).start()
    volume = Volume(site.user())
    assert volume.put("note", b"kept")
    store, aside = site.data / "nodes/pool/volumes" / volume.uuid, site.home / "aside"
    for source, target, state in [(store, aside, "failed"), (aside, store, "ready")]:
        site.stop()
        source.rename(target)
        site.start()
        assert volume.read()["state"] == state
        assert ("missing" in volume.read().get("error", "")) == (state == "failed")
    assert volume.cat("note") == b"kept"


def test_nfs_listens_only_while_there_is_a_volume_and_a_taken_port_is_a_notice(new_site):
    site = new_site()

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", site.nfs_port)) == 0

    with socket.create_server(("127.0.0.1", site.nfs_port)):
        user = site.start().user()
        notices = user.http("GET", "/tessera/v1/site").json["notices"]
        assert any("volumes.nfs_port" in notice for notice in notices)
        volume = Volume(user)
    eventually(listens, "NFS to take the freed port")
    volume.delete()
    eventually(lambda: not listens(), "NFS to stop listening")
