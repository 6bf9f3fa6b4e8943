"""A revert that the storage cannot carry out."""

import shutil

import pytest

from support.rspecs import SINGLE
from support.user import value

pytestmark = pytest.mark.drivers


def lose_snapshot(driver, site):
    """Removes the site's one snapshot from the storage, without telling the server."""
    if driver.name == "local":
        [folder] = (site.data / "nodes").rglob("snapshot-*")
        shutil.rmtree(folder)
    else:
        [node] = driver.nodes(site)
        path = f"/instances/{node['name']}/snapshots"
        [snapshot] = driver.listed(site, path)
        driver.engine.call("DELETE", f"{path}/{snapshot['name']}?project={site.project}")


def test_the_node_boots_on_the_files_that_it_had_and_says_why(driver, new_site):
    site = new_site({"storage.quotas": False}).start()
    lab = site.user().slice().create(SINGLE)

    def snapshot(verb, name, **options):
        return site.run("snapshot", verb, lab.name, "a", name, "--as", lab.user.folder, **options)

    def error():
        [details] = lab.status()["details"].values()
        return details["error"]

    snapshot("take", "lost")
    snapshot("revert", "lost")
    lab.ssh("a", "echo kept >note")
    lose_snapshot(driver, site)
    assert "cannot revert the node's files" in snapshot("revert", "lost", status=1).stderr
    lab.wait("ready")
    assert "cannot revert the node's files" in error()
    assert lab.ssh("a", "cat note") == "kept"

    snapshot("rm", "lost")
    value(lab.call("RestartSliver"))
    lab.wait("ready")
    assert not error()
    snapshot("take", "later")
    lab.ssh("a", "rm note")
    snapshot("revert", "later")
    assert lab.ssh("a", "cat note") == "kept"
