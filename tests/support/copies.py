"""Copies of a data folder, and the check that one does not touch what the original runs."""

import shutil
import subprocess
from pathlib import Path

from . import rspecs
from .host_check import HostCheck
from .leftovers import helpers, site_processes


def start_lab(site):
    """Starts the slice `lab`. Its node `a` has one mark on disk, and one that a boot erases."""
    (site.home / "lab.xml").write_text(rspecs.PAIR)
    site.run("up", "lab.xml")
    site.run("ssh", "lab", "a", "--", "echo running >/run/lock/mark; echo kept >file")
    subprocess.run(["sync", "--file-system", HostCheck(site).pool()], check=True)


def copy_of(site, other):
    """Replaces the data folder of `other`, which has not been started, and returns that site."""
    shutil.rmtree(other.data)
    subprocess.run(["cp", "-a", site.data, other.data], check=True)
    return other


def loop_devices(site):
    found = []
    for file in Path("/sys/block").glob("loop*/loop/backing_file"):
        backing = subprocess.run(["cat", file], capture_output=True, text=True).stdout
        found += [f"/dev/{file.parts[3]}"] if backing.startswith(f"{site.data}/") else []
    return found


def assert_copy_is_harmless(site, other, is_served):
    """`site` is serving the lab from `start_lab`. It is left serving."""
    site.stop()
    [keeper] = helpers(site, "keeper")
    processes = {it for it in site_processes(site) if it.read("comm").strip() == "guest"}
    cgroups = {folder for process in processes for folder in process.cgroups()}
    loops = loop_devices(site)
    copy = copy_of(site, other)
    if is_served:
        said = copy.start().run("ssh", "lab", "a", "--", "cat file; ls /run/lock; rm file").stdout
        assert said == "kept\n", "the copy boots its own node, from the copied files"
        theirs = {folder.parent for it in site_processes(copy) for folder in it.cgroups()}
        assert theirs.isdisjoint(folder.parent for folder in cgroups)
        copy.stop()
    copy.run("stop", "--destroy")

    assert helpers(copy) == [] and keeper.alive and processes
    assert all(it.exists() for it in cgroups) and loop_devices(site) == loops
    said = site.start().run("ssh", "lab", "a", "--", "cat /run/lock/mark file").stdout
    assert said == "running\nkept\n"
    site.run("up", "lab.xml", "--name", "second")
