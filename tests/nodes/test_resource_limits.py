"""A node that runs away stops alone, and its neighbours' files and processes are out of reach."""

import os
import signal
import subprocess
from pathlib import Path

import pytest

from support import eventually, needs_root
from support.cm import on_sliver, redeem, update
from support.leftovers import Footprint
from support.rspecs import PAIR, SINGLE, request
from support.skips import skip_on_this_kernel
from support.user import value

pytestmark = needs_root

LIMITS = {
    "nodes.disk_mib": 32,
    "nodes.memory_mib": 96,
    "nodes.processes": 48,
    "nodes.cpu_percent": 10,
}


def write(mib, name="big"):
    return f"dd if=/dev/zero of={name} bs=1M count={mib} status=none"


def loop_devices(site):
    """The loop devices that a file of the site is behind."""
    found = []
    for backing in Path("/sys/block").glob("loop*/loop/backing_file"):
        try:
            found += [backing.parts[3]] if str(site.data) in backing.read_text() else []
        except OSError:
            continue
    return found


@pytest.fixture(scope="module")
def small(driver):
    site = driver.site(LIMITS)
    try:
        yield site.start().user()
    finally:
        site.close()


@pytest.fixture
def pair(small):
    made = small.slice().create(PAIR)
    yield made
    made.delete()


@pytest.mark.drivers
def test_a_full_disk_is_one_nodes_own_and_it_still_reboots(pair):
    assert "quota exceeded" in pair.ssh("a", write(80) + " 2>&1", status=1)
    assert 16 << 20 < int(pair.ssh("a", "stat -c %s big")) <= 32 << 20
    pair.ssh("b", write(16))

    assert pair.call("RestartSliver")["code"] == 0
    pair.wait("ready")
    assert "quota exceeded" in pair.ssh("a", write(16, "more") + " 2>&1", status=1)
    pair.ssh("a", "rm -f big more && sync && " + write(16))


@pytest.mark.drivers
def test_a_process_that_takes_too_much_memory_is_killed_alone(pair):
    take = "dd if=/dev/zero of=/dev/null bs={}M count=1 status=none; echo $?"
    assert pair.ssh("a", take.format(160)) == str(128 + signal.SIGKILL)
    assert pair.ssh("a", take.format(16)) == pair.ssh("b", take.format(16)) == "0"
    assert pair.status()["status"] == "ready"


def test_a_running_node_is_resized_and_never_loses_its_limit_on_swap(small):
    large = request(["a"], inside={"a": '<sliver_type name="small"/>'})
    lab = small.slice().create(SINGLE)
    take = "dd if=/dev/zero of=/dev/null bs=160M count=1 status=none; echo $?"
    lab.ssh("a", "touch /run/lock/same-boot")
    for rspec, status in [(large, 0), (SINGLE, 128 + signal.SIGKILL), (large, 0)]:
        update(lab, rspec)
        assert lab.ssh("a", f"test -e /run/lock/same-boot && {take}") == str(status)

    # Version 1 refuses a limit below what is in use, where version 2 kills.
    cgroups = Footprint(small.site, lab.manifest).cgroups
    limits = [folder / "memory.memsw.limit_in_bytes" for folder in cgroups]
    if limit := next(filter(Path.exists, limits), None):
        before = int(limit.read_text())
        hold = "dd if=/dev/zero bs=160M count=1 | (head -c1; touch held; sleep 600)"
        lab.ssh("a", f"({hold}) >/dev/null 2>&1 & until test -e held; do sleep 0.1; done")
        redeem(lab, value(on_sliver(lab, "UpdateSliver", rspec=SINGLE)))
        lab.call("StartSliver")
        eventually(lambda: lab.status()["status"] != "changing", "the resize to be tried")
        assert int(limit.read_text()) <= before
    lab.delete()


def test_nodes_outlive_a_site_limit_that_is_lowered_below_what_they_use(new_site):
    site = new_site().start()
    lab = site.user().slice().create(SINGLE)
    cgroups = Footprint(site, lab.manifest).cgroups
    if not any((folder / "memory.limit_in_bytes").exists() for folder in cgroups):
        skip_on_this_kernel("only version 1 of cgroups refuses such a limit")
    lab.ssh("a", write(96, "/run/lock/big"))
    site.stop()
    site.configure({"capacity.memory_mib": 64})
    site.start()
    lab.wait("ready")
    lab.ssh("a", "test -s /run/lock/big")
    assert any("memory.limit_in_bytes" in line for line in site.warnings())
    lab.delete()


def test_what_waits_in_sockets_has_a_limit_too(pair):
    """Without one, these connections would hold over 200 MiB."""
    script = """
import contextlib, socket
server, held, sent = socket.create_server(("127.0.0.1", 0)), [], 0
for _ in range(100):
    client = socket.create_connection(server.getsockname())
    held += [client, server.accept()]
    with contextlib.suppress(BlockingIOError):
        while True:
            sent += client.send(bytes(1 << 20), socket.MSG_DONTWAIT)
    print(sent >> 20, flush=True)
"""
    held_mib = int(pair.ssh("a", "python3 -", input=script, status=None).split()[-1])
    assert 16 < held_mib < 1.25 * LIMITS["nodes.memory_mib"]


@pytest.mark.drivers
def test_processes_run_out_in_one_node_only(pair):
    spawn = "i=0; while [ $i -lt {} ]; do sleep 600 >/dev/null 2>&1 & i=$((i+1)); done"
    assert "fork" in pair.ssh("a", f"sh -c '{spawn.format(100)}' 2>&1", status=2)
    pair.ssh("b", f"sh -c '{spawn.format(24)}'")


@pytest.mark.drivers
def test_a_busy_loop_gets_its_share_of_a_core(pair):
    timed = "TIMEFORMAT='%R %U %S'; time (timeout 2 sh -c 'while :; do :; done'; true)"
    real, user, system = map(float, pair.ssh("a", f"({timed}) 2>&1").split())
    assert 0 < user + system < 0.1 * real + 0.1


@pytest.mark.drivers
def test_neighbours_files_and_processes_are_out_of_sight(small, pair):
    other = small.slice().create(PAIR)
    pair.ssh("a", "echo x >/tmp/private-note; sleep 54321 >/dev/null 2>&1 &")
    look = (
        "sudo find / -path /usr -prune -o -path /proc -prune -o -path /sys -prune"
        " -o -name 'private-not?' -print; pgrep -xf 'sleep 54321' | wc -l"
    )
    assert pair.ssh("a", look).split() == ["/tmp/private-note", "1"]
    assert pair.ssh("b", look) == other.ssh("a", look) == "0"
    other.delete()


def test_all_nodes_together_cannot_outgrow_the_pool(new_site):
    site = new_site({"storage.pool_mib": 256}).start()
    user = site.user()
    full = user.slice().create(SINGLE)
    assert "No space left" in full.ssh("a", write(400) + " 2>&1", status=1)
    assert (site.data / "nodes" / "pool.btrfs").stat().st_blocks * 512 <= 257 << 20
    site.user()
    full.delete()


def test_the_pool_outlasts_the_server_and_a_reboot_and_leaves_nothing(new_site):
    site = new_site({"nodes.disk_mib": 32}).start()
    user = site.user()
    first = user.slice().create(SINGLE)
    first.ssh("a", "echo kept >note")
    (device,) = loop_devices(site)
    assert f"/dev/{device} " not in Path("/proc/self/mounts").read_text()

    site.kill()
    site.start()
    second = user.slice().create(SINGLE)
    assert loop_devices(site) == [device]

    site.stop()
    pattern = f"^tessera-keeper .* {site.data}/nodes$"
    os.kill(int(subprocess.check_output(["pgrep", "-f", pattern])), signal.SIGKILL)
    eventually(lambda: not loop_devices(site), "the device to clear, as in a reboot")
    site.start()
    first.wait("ready")
    assert first.ssh("a", "cat note") == "kept"
    assert "quota exceeded" in first.ssh("a", write(80) + " 2>&1", status=1)

    first.delete()
    second.delete()
    eventually(lambda: not loop_devices(site), "the device to clear")
    assert not list((site.data / "nodes").glob("pool*"))


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"rootless": True}, "run Tessera as root"),
        ({"settings": {"storage.quotas": False}}, "storage.quotas"),
    ],
)
def test_plain_folders_serve_with_a_notice(new_site, options, advice):
    site = new_site(**options).start()
    user = site.user()
    notices = user.http("GET", "/tessera/v1/site").json["notices"]
    assert any("Disk limits are not enforced" in n and advice in n for n in notices)
    user.slice().create(SINGLE).ssh("a", write(1))
    assert not loop_devices(site)
