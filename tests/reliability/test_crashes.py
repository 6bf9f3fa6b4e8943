"""The short forms of the crash tests, and proof that their checks can fail."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess

import pytest

from soak import crashes, power, syncs
from soak._actors import LARGE, ProtoGeni
from soak._trial import Trial
from support import eventually, needs_root
from support.leftovers import helpers
from support.mounts import private_mounts
from support.records import Records
from support.site import Site


@pytest.fixture(scope="module")
def trial():
    with contextlib.ExitStack() as stack:
        prefix = stack.enter_context(private_mounts()) if os.geteuid() == 0 else ()
        site = stack.enter_context(contextlib.closing(Site(Trial.SETTINGS, prefix=prefix)))
        made = Trial(site.start(), seed=1)
        made.prefix = prefix
        yield made
        made.finish()


@pytest.mark.parametrize("with_nodes", [False, True], ids=["crash", "reboot"])
def test_a_kill_under_load_loses_nothing_and_leaves_nothing(trial, with_nodes):
    for _ in range(5):
        trial.crash(with_nodes)
        trial.site.start()
        trial.check()
    trial.check_bystander()
    assert all(actor.acknowledged for actor in trial.actors)


def test_kills_without_root():
    assert dict(crashes.run(2, 4, with_nodes=False, rootless=True))["Kills under load"] == 4


@needs_root
@pytest.mark.parametrize("quotas", [True, False], ids=["pool", "folders"])
def test_a_power_cut_under_load_loses_nothing(quotas):
    assert power.in_mount_namespace(power.run, 3, 1, quotas)


@needs_root
def test_a_power_cut_after_a_first_command_loses_only_what_was_not_synced():
    power.in_mount_namespace(cut_after_a_first_command)


def cut_after_a_first_command():
    with power.on_own_disk() as (site, disk):

        def cut():
            (site.data / "unsynced").write_text("lost")
            disk.cut()
            disk.remount()
            assert not (site.data / "unsynced").exists()

        site.run("init", "--hostname", "127.0.0.1")
        cut()
        site.run("user", "add", "ada", "--out", site.data / "ada")
        cut()
        assert "https://127.0.0.1:" in (site.data / "ada" / "omni_config").read_text()
        assert site.start().json("ls", "--as", site.data / "ada") == []


def test_no_reply_overtakes_its_sync(trial):
    [actor] = [actor for actor in trial.actors if isinstance(actor, ProtoGeni)]
    actor.large_share = 1
    calls, exchanges = syncs.record(trial, 120)
    assert max(syncs.check(calls, exchanges)) > LARGE

    for call in calls:
        if call.name == "fdatasync":
            call.ended += 50
    with pytest.raises(AssertionError, match="was not synced"):
        syncs.check(calls, exchanges)


def test_a_lost_change_is_noticed(trial):
    site, store = trial.site, trial.site.data / "store"
    trial.check()
    site.kill()
    shutil.copytree(store, site.home / "old")
    site.start()
    actor = trial.actors[-1]
    promised = actor.state
    actor.step()
    site.kill()
    shutil.rmtree(store)
    (site.home / "old").rename(store)
    site.start()
    with pytest.raises(AssertionError, match="FederationActor was promised"):
        trial.check()
    actor.state = promised


@pytest.mark.parametrize("table", ["ledger", "port", "sliver", "slice", "deadline", "volume"])
def test_a_half_made_change_is_noticed(trial, table):
    records = Records(trial.site)
    records[table].clear()
    with pytest.raises(AssertionError, match="too many, and lacks"):
        records.assert_consistent()


def test_a_node_that_lost_its_processes_is_noticed(trial):
    trial.check()
    init = next(iter(trial.host_check.inits.values()))
    os.kill(init.pid, signal.SIGKILL)
    eventually(lambda: not init.alive, "the node to end")
    with pytest.raises(AssertionError, match="lost their processes"):
        trial.check()
    trial.host_check.inits.clear()


@needs_root
def test_each_kind_of_leftover_is_noticed(trial):
    site, host_check = trial.site, trial.host_check
    records, [keeper] = host_check.wait_until_consistent(), helpers(site, "keeper")
    stray, cgroup = (
        site.data / "nodes" / "slices" / "999999",
        min(host_check.parent_cgroups) / "9-999999",
    )
    fabric, file = ["nsenter", f"--net=/proc/{keeper.pid}/ns/net"], site.data / "nodes" / "file"

    def run(*command):
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()

    with contextlib.ExitStack() as undo:
        for folder in (stray, cgroup):
            folder.mkdir()
            undo.callback(folder.rmdir)
        run(*trial.prefix, "mount", "-t", "tmpfs", "stray", stray)
        undo.callback(run, *trial.prefix, "umount", stray)
        run(*fabric, "ip", "link", "add", "l999999", "type", "bridge")
        undo.callback(run, *fabric, "ip", "link", "delete", "l999999")
        file.write_bytes(bytes(4096))
        undo.callback(file.unlink)
        undo.callback(run, "losetup", "--detach", run("losetup", "--find", "--show", file))
        port = max(set(range(*site.settings["gateway.ports"])) - set(map(int, records["port"])))
        undo.enter_context(socket.create_server(("127.0.0.1", port)))
        words = ["tessera-relay", "-c", "read line", site.data / "nodes"]
        for _ in range(2):
            undo.enter_context(subprocess.Popen(words, executable="sh", stdin=subprocess.PIPE))

        found, _ = host_check.compare(records)
    kinds = {"folders", "cgroups", "mounts", "links", "loop devices", "ports", "processes"}
    assert found.keys() == kinds
    trial.check()
