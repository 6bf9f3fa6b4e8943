"""A data folder that is copied, moved or deleted while nodes of the last release run."""

import shutil
import subprocess

import pytest

from support import BINARY, needs_root
from support.copies import assert_copy_is_harmless, loop_devices, start_lab
from support.leftovers import helpers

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
