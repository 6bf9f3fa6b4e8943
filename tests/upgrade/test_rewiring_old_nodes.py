"""The release configured a local node's network from outside, and this version asks its agent."""

import pytest

from support import BINARY
from support.rewiring import BEFORE, check_rewiring


@pytest.mark.parametrize("rootless", [False, True])
def test_a_released_node_is_rewired_and_keeps_its_users_settings(new_site, released, rootless):
    site = new_site(rootless=rootless).install(released).start()
    lab = site.user().slice().create(BEFORE)
    site.stop()
    site.install(BINARY).start()
    lab.wait("ready")
    check_rewiring(lab)
