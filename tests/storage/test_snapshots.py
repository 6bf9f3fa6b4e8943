"""Snapshots, reverts and saved images, in the pool and on plain folders."""

import contextlib
import signal

import pytest

from support import eventually
from support.images import busybox, on_images, tar
from support.rspecs import PAIR, SINGLE, request
from support.user import value
from support.volumes import blockstore

pytestmark = pytest.mark.drivers

KINDS = {
    "as-is": {},
    "plain": {"settings": {"storage.quotas": False}},
    "rootless": {"rootless": True},
}
# What a copy could get wrong: links, holes, closed folders, and deletions from the image.
CHANGES = """set -e; echo one >note; ln note twin; truncate -s {hole} hole; mkfifo pipe
ln -s {outside} out; mkdir closed; echo in >closed/file; chmod 0 closed/file closed
sudo sh -ec 'rm /etc/services; rm -r /var/spool; mkdir /var/spool; echo t >/usr/local/tool'
sudo sh -ec 'rm -r /etc/alternatives; mkdir /etc/alternatives; mv /etc/ssl /etc/moved'"""
LOOK = """cd ~{user}; cat note /usr/local/tool; sudo cat closed/file; readlink out
stat -c '%n %h %s %b' hole; stat -c '%n %h' twin; stat -c '%n %a %F' closed pipe
ls /etc/alternatives /etc/moved /etc/services 2>&1; true"""


@pytest.fixture(scope="module", params=KINDS)
def lab(request, driver):
    with contextlib.closing(driver.site(**KINDS[request.param])) as site:
        site.configure({"limits.snapshots_per_node": 2})
        site.alice = site.start().user("alice", "--admin")
        yield site


@pytest.fixture
def made(lab):
    slice_ = lab.alice.slice().create(PAIR)
    yield slice_
    slice_.delete()


def snapshot(made, verb, *args, **options):
    user = made.user
    return user.site.run("snapshot", verb, made.name, *args, "--as", user.folder, **options)


def change(made, hole="20G"):
    """Changes node `a`. Returns a command that looks at the changes, and what it prints."""
    made.ssh("a", CHANGES.format(outside=made.user.site.data / "keys", hole=hole))
    look = LOOK.format(user=made.user.name)
    return look, made.ssh("a", look)


def test_a_revert_reboots_one_node_on_the_snapshots_files(made):
    look, seen = change(made)
    snapshot(made, "take", "a", "first")
    assert made.ssh("a", look) == seen
    made.ssh("a", "echo two >note; sudo rm -r closed out; touch later /run/lock/boot")
    made.ssh("b", "touch /run/lock/boot")
    snapshot(made, "take", "a", "second try")

    snapshot(made, "revert", "a", "first")
    assert made.ssh("a", look) == seen
    made.ssh("a", "test ! -e later -a ! -e /run/lock/boot && ping -c1 -w30 b")
    made.ssh("b", "test -e /run/lock/boot")
    snapshot(made, "revert", "a", "second try")
    snapshot(made, "rm", "a", "second try")
    assert made.ssh("a", "cat twin; ls later") == "two\nlater"


def test_snapshots_are_named_limited_and_their_users_own(lab, made):
    def refusal(*args):
        return snapshot(made, *args, status=1).stderr

    snapshot(made, "take", "a", "one")
    assert "already has" in refusal("take", "a", "one")
    assert "no node" in refusal("take", "ab")
    assert "not a snapshot name" in refusal("take", "a", "two\nlines")
    assert "no snapshot" in refusal("revert", "b", "one")
    snapshot(made, "take", "a")
    assert "can have 2 snapshots" in refusal("take", "a")
    snapshot(made, "rm", "a", "one")
    path = f"/tessera/v1/slices/{made.name}"
    (left,) = lab.alice.http("GET", f"{path}/snapshots").json
    assert left["name"].startswith("snapshot-") and left["status"] == "ready"
    assert lab.user().http("POST", f"{path}/nodes/a/snapshots", {}).status == 403


def test_a_saved_image_starts_other_nodes(driver, lab, made):
    def image(*args, **options):
        return lab.run("image", *args, "--as", lab.alice.folder, **options)

    # An engine's archive spells a hole out.
    look, seen = change(made, hole="20G" if driver.name == "local" else "0")
    (lab.home / "box.tar").write_bytes(tar(busybox()))
    lab.run("image", "import", "box.tar")
    image("save", made.name, "a", "over-host")
    copies = lab.alice.slice().create(on_images(a="over-host", b="box"))
    assert copies.ssh("a", look) == seen

    copies.ssh("b", "echo b >/tmp/note; sudo rm /etc/os-release")
    image("save", copies.name, "b", "over-box")
    assert "already exists" in image("save", copies.name, "a", "over-box", status=1).stderr
    assert lab.json("snapshot", "ls", copies.name, "--as", lab.alice.folder) == []
    copies.delete()
    again = lab.alice.slice().create(on_images(c="over-box"))
    assert again.ssh("c", "test ! -e /etc/os-release && cat /tmp/note /etc/hostname") == "b\nc"
    again.delete()
    assert "in use by the image over-box" in image("rm", "box", status=1).stderr


def test_a_stopped_node_is_reverted_and_keeps_its_scratch_disk(lab):
    made = lab.alice.slice().create(request(["a"], inside={"a": blockstore("/scratch", "16MB")}))
    made.ssh("a", "echo one >note")
    snapshot(made, "take", "a", "first")
    made.ssh("a", "echo two | tee note /scratch/note")
    value(made.call("StopSliver"))
    made.wait("notready")
    snapshot(made, "revert", "a", "first")
    assert made.status()["status"] == "notready"
    value(made.call("StartSliver"))
    made.wait("ready")
    assert made.ssh("a", "cat note /scratch/note") == "one\ntwo"


@pytest.mark.parametrize("kind", ["as-is", "plain"])
def test_orders_outlast_a_crash_and_are_carried_out_once(new_site, kind):
    site = new_site(**KINDS[kind]).start()
    user = site.user("alice", "--admin")
    made = user.slice().create(SINGLE)
    made.ssh("a", "echo one >note; mkdir many; cd many; seq 300 | xargs touch")

    def crash_after(path, body):
        answer = user.http("POST", f"/tessera/v1/slices/{made.name}/nodes/a/{path}", body)
        site.stop(signal.SIGKILL)
        assert answer.status == 200, answer.body
        site.start()
        made.wait("ready")

    crash_after("snapshots", {"name": "first"})
    made.ssh("a", "echo two >note")
    crash_after("snapshots/first/revert", {})
    assert made.ssh("a", "cat note; ls many | wc -l; echo three >note") == "one\n300"
    crash_after("image", {"name": "saved"})
    assert made.ssh("a", "cat note") == "three"
    eventually(lambda: "saved" in [it["name"] for it in site.json("image", "ls")], "the image")
