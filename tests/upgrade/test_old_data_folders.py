"""A data folder that is copied, moved or deleted while nodes of the last release run."""

import os
import shutil
import signal
import subprocess

import pytest

from support import BINARY, eventually, needs_root
from support.copies import assert_copy_is_harmless, copy_of, loop_devices, start_lab
from support.leftovers import helpers, site_processes

pytestmark = needs_root


@pytest.fixture
def old(new_site, released):
    site = new_site({"storage.pool_mib": 256}).install(released).start()
    start_lab(site)
    return site.install(BINARY)


def test_a_copy_leaves_the_originals_nodes_alone(old, new_site):
    assert_copy_is_harmless(old, new_site(), is_served=True)


def test_a_moved_folder_adopts_its_nodes(old, new_site):
    moved, [keeper] = new_site(), helpers(old, "keeper")
    old.stop()
    shutil.rmtree(moved.data)
    old.data.rename(moved.data)
    assert f"`kill -KILL {keeper.pid}`" in old.run("stop", "--destroy").stderr
    assert moved.start().run("ssh", "lab", "a", "--", "cat /run/lock/mark").stdout == "running\n"


def test_what_a_deleted_folder_leaves_is_removed(old):
    subprocess.run(["rm", "-rf", old.data], check=True)
    assert "2 running nodes" in old.run("stop", "--destroy").stderr
    assert old.server.wait(60) == 0
    assert helpers(old) == [] and loop_devices(old) == []


def test_another_sites_deleted_pool_does_not_end_a_moved_site(old, new_site):
    moved, [keeper] = new_site(), helpers(old, "keeper")
    old.stop()
    shutil.rmtree(moved.data)
    old.data.rename(moved.data)
    subprocess.run(["cp", "-a", moved.data, old.data], check=True)
    old.start().run("ssh", "lab", "a", "--", "true")
    old.stop()
    subprocess.run(["rm", "-rf", old.data], check=True)

    assert f"`kill -KILL {keeper.pid}`" in old.run("stop", "--leftovers").stderr
    assert helpers(old, "keeper") == [keeper]
    assert moved.start().run("ssh", "lab", "a", "--", "cat /run/lock/mark").stdout == "running\n"


def test_a_copy_whose_nodes_have_all_ended_leaves_later_ones_alone(old, new_site, released):
    old.stop()
    copy, moved = copy_of(old, new_site()), new_site()
    old.install(released).start().run("up", "lab.xml", "--name", "later")
    old.run("ssh", "later", "a", "--", "echo running >/run/lock/mark")
    old.run("down", "lab")
    old.stop()
    old.install(BINARY)
    shutil.rmtree(moved.data)
    old.data.rename(moved.data)

    copy.run("stop", "--destroy")
    assert moved.start().run("ssh", "later", "a", "--", "cat /run/lock/mark").stdout == "running\n"


def test_the_cgroups_of_a_dead_keeper_are_removed(old):
    cgroups = {folder.parent for it in site_processes(old) for folder in it.cgroups()}
    old.stop()
    [keeper] = helpers(old, "keeper")
    os.kill(keeper.pid, signal.SIGKILL)
    eventually(lambda: not keeper.alive, "the keeper to end")
    old.run("stop", "--destroy")
    assert cgroups and not any(it.exists() for it in cgroups)
