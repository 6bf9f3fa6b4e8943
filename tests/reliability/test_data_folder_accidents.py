"""A data folder that is copied, moved or deleted while its nodes run."""

import os
import shutil
import subprocess

import pytest

from support import eventually, needs_root, rspecs
from support.copies import assert_copy_is_harmless, copy_of, loop_devices, start_lab
from support.leftovers import helpers, site_processes
from support.simulated import simulated_site

# A small pool is quick to copy.
POOL = {"storage.pool_mib": 256}
MODES = pytest.mark.parametrize(
    "rootless", [pytest.param(False, marks=needs_root), True], ids=["root", "rootless"]
)


@MODES
@pytest.mark.parametrize("is_served", [False, True], ids=["destroyed", "served"])
def test_a_copy_leaves_the_originals_nodes_alone(new_site, rootless, is_served):
    site = new_site(POOL, rootless=rootless).start()
    start_lab(site)
    assert_copy_is_harmless(site, new_site(POOL, rootless=rootless), is_served)


@MODES
def test_a_moved_folder_adopts_its_nodes_and_its_old_path_leads_to_none(new_site, rootless):
    site, moved = new_site(POOL, rootless=rootless).start(), new_site(rootless=rootless)
    start_lab(site)
    site.stop()
    shutil.rmtree(moved.data)
    site.data.rename(moved.data)

    assert site.run("stop", "--destroy").stderr == "No server is running.\n"
    assert moved.start().run("ssh", "lab", "a", "--", "cat /run/lock/mark").stdout == "running\n"
    moved.run("stop", "--destroy")
    assert helpers(site) == []


@MODES
def test_what_a_deleted_folder_leaves_is_named_and_removed(new_site, rootless):
    site, neighbour = new_site(POOL, rootless=rootless).start(), new_site(rootless=rootless).start()
    start_lab(site)
    start_lab(neighbour)
    (site.home / "frozen.xml").write_text(rspecs.SINGLE)
    site.run("up", "frozen.xml")
    site.run("shutdown", "frozen")
    processes, loops = site_processes(site), loop_devices(site)
    cgroups = {folder.parent for process in processes for folder in process.cgroups()}
    assert rootless or (loops and cgroups)
    [keeper] = helpers(site, "keeper")
    subprocess.run(["rm", "-rf", site.data], check=True)

    again = site.run("serve", "--listen", f"127.0.0.1:{site.port}", status=1).stderr
    assert (
        f"deleted: end it and its nodes with `tessera stop --leftovers --data {site.data}`" in again
    )
    found = site.run("doctor", status=1).stdout
    assert f"the server, process {site.server.pid}; 3 running nodes" in found

    said = site.run("stop").stderr
    assert site.server.wait(60) == 0 and keeper.alive
    site.server = None
    for left in ["3 running nodes", f"process {keeper.pid}", *map(str, cgroups), *loops]:
        assert left in said
    assert "tessera stop --leftovers" in said

    assert "Removed them" in site.run("stop", "--destroy").stderr
    eventually(lambda: not any(it.alive for it in processes), "every process to end")
    assert not any(it.exists() for it in cgroups) and loop_devices(site) == []
    assert "left" not in site.run("stop").stderr
    assert neighbour.run("ssh", "lab", "a", "--", "cat /run/lock/mark").stdout == "running\n"


@pytest.mark.parametrize(
    "script",
    ["cp -a $1 $1.bak; rm -rf $1; mv $1.bak $1", "mv $1 $1.old; rm -rf $1.old"],
    ids=["restored", "renamed"],
)
def test_a_keeper_is_found_however_its_folder_was_deleted(new_site, script):
    site = new_site(POOL).start()
    start_lab(site)
    site.stop()
    [keeper] = helpers(site, "keeper")
    subprocess.run(["sh", "-ec", script, "sh", site.data], check=True)
    said = site.run("stop", "--destroy").stderr
    assert "2 running nodes" in said and not keeper.alive
    assert said.count("the loop device") == (os.geteuid() == 0)


def test_removing_leftovers_spares_the_site_that_the_old_path_now_leads_to(new_site):
    site = new_site(POOL).start()
    start_lab(site)
    site.stop()
    [keeper] = helpers(site, "keeper")
    moved = copy_of(site, new_site(POOL)).start()
    subprocess.run(["rm", "-rf", site.data], check=True)
    site.data.symlink_to(moved.data)
    moved.run("ssh", "lab", "a", "--", "echo moved >/run/lock/mark")

    assert "2 running nodes" in site.run("stop", "--leftovers").stderr
    assert site.run("stop", "--leftovers").stderr == "Found nothing to remove.\n"
    site.data.unlink()
    assert not keeper.alive and moved.server.poll() is None
    assert moved.run("ssh", "lab", "a", "--", "cat /run/lock/mark").stdout == "moved\n"


def test_on_a_cluster_a_copy_is_refused_and_a_moved_folder_is_not(new_site):
    with simulated_site({"m1": 4096}) as (site, engine):
        lab = site.start().user().slice().create(rspecs.SINGLE)
        instances = engine.nodes()
        site.stop()
        copy = copy_of(site, new_site())
        for command in (["serve"], ["stop", "--destroy"]):
            assert f"is a copy of {site.data}" in copy.run(*command, status=1).stderr
        shutil.rmtree(copy.data)
        subprocess.run(["cp", "-al", site.data, copy.data], check=True)
        assert f"is a copy of {site.data}" in copy.run("stop", "--destroy", status=1).stderr
        assert instances and engine.nodes() == instances

        shutil.rmtree(copy.data)
        site.data.rename(copy.data)
        copy.start()
        lab.wait("ready")
        assert engine.nodes() == instances
        copy.stop()
        copy.data.rename(site.data)
