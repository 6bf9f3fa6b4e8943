"""`tessera link` reports on the link that it changes, and on nothing else."""

import pytest

from support import rspecs
from support.shaped_links import pair, round_trips
from support.user import value


def link(lab, *args, **options):
    return lab.user.site.run("link", lab.name, *args, "--as", lab.user.folder, **options)


@pytest.mark.drivers
def test_a_link_changes_although_a_node_has_failed(new_slice):
    lab = new_slice().create(rspecs.request(["a", "b", "c"], {"ab": ["a", "b"], "bc": ["b", "c"]}))
    # A node cannot boot if its hosts file cannot be written.
    lab.ssh("c", "sudo sh -c 'rm /etc/hosts; mkdir /etc/hosts'")
    value(lab.call("RestartSliver"))
    lab.wait("failed")

    link(lab, "ab", "--latency", "25ms")
    assert min(round_trips(lab, "a", "b")) >= 50


def test_a_change_that_cannot_be_made_is_an_error_and_is_tried_again(new_site):
    site = new_site().start()
    lab = site.user().slice().create(pair())
    # The relay, which latency needs, cannot start while a folder is in the place of its socket.
    obstacle = site.data / "nodes" / "relay"
    obstacle.mkdir()
    try:
        said = link(lab, "ab", "--latency", "25ms", status=1).stderr
    finally:
        obstacle.rmdir()
    assert "the change is stored, but the link ab has failed: cannot " in said

    link(lab, "ab", "--latency", "25ms")
    assert min(round_trips(lab, "a", "b")) >= 50
