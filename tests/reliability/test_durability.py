"""What a node has synced outlasts a power cut, and `init` is never half done."""

import os
import shutil
import signal
import subprocess

import pytest

from soak import power
from support import eventually, needs_root, rspecs
from support.host_check import HostCheck
from support.leftovers import helpers

COMMIT = """
import os
for path in ("new", "/usr/local/new"):
    with open(path, "w") as file:
        print("committed", file=file, flush=True)
        os.fsync(file.fileno())
"""


@needs_root
@pytest.mark.parametrize("quotas", [True, False], ids=["pool", "folders"])
def test_a_file_that_a_node_has_synced_outlasts_a_power_cut(quotas):
    power.in_mount_namespace(cut_after_fsync, quotas)


def cut_after_fsync(quotas):
    with power.on_own_disk({"storage.quotas": quotas}) as (site, disk):
        lab = site.start().user().slice().create(rspecs.SINGLE)
        lab.ssh("a", "sudo /usr/bin/python3", input=COMMIT)
        host_check = HostCheck(site)
        host_check.remember_cgroups()
        [keeper] = helpers(site, "keeper")
        site.kill()
        disk.cut()
        os.kill(keeper.pid, signal.SIGKILL)
        disk.remount()
        eventually(lambda: power.remove_cgroups(host_check.parent_cgroups), "the cgroups to go")
        site.start()
        lab.wait("ready")
        assert lab.ssh("a", "cat new /usr/local/new").split() == ["committed"] * 2


@pytest.mark.parametrize("fsync", [True, False])
def test_the_setting_chooses_whether_fsync_is_real(new_site, fsync):
    lab = new_site({"storage.fsync": fsync}).start().user().slice().create(rspecs.SINGLE)
    mounts = lab.ssh("a", "grep upperdir= /proc/mounts").splitlines()
    assert {"volatile" in line for line in mounts} == {not fsync}


@pytest.mark.skipif(not shutil.which("strace"), reason="NOT RUN: strace is not installed")
@pytest.mark.parametrize("moment", ["before the keys", "after the keys"])
def test_a_crash_inside_init_never_leaves_a_site_with_another_name(new_site, moment):
    site, init = new_site(), ["init", "--authority", "lab.example", "--hostname", "127.0.0.9"]
    # The first two syncs save the host name. The root's key is read once the keys are in place.
    crash = {
        "before the keys": ["-e", "inject=fsync:signal=KILL:when=3"],
        "after the keys": ["-P", site.data / "keys/root.pem", "-e", "inject=openat:signal=KILL"],
    }[moment]
    command = ["strace", "-f", *crash, *site.command, *init]
    done = subprocess.run(command, env=site.env, capture_output=True)
    assert done.returncode == -signal.SIGKILL, done.stderr
    if moment == "before the keys":
        assert "run it again" in site.run("user", "ls", status=1).stderr
        site.run(*init)

    assert "already" in site.run("init", "--hostname", "other.example", status=1).stderr
    assert "https://127.0.0.9:" in (site.user().folder / "omni_config").read_text()
