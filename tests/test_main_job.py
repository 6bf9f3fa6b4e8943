"""An RSpec goes in over XML-RPC, and a network that can be logged in to comes out."""

import pytest

from support import rspecs


@pytest.mark.parametrize("rootless", [False, True], ids=["as-is", "rootless"])
def test_from_registration_to_deletion(new_site, rootless):
    site = new_site(rootless=rootless).start()
    lab = site.user("mira").slice().create(rspecs.PAIR)

    assert lab.ssh("a", "whoami; hostname; sudo id -u").split() == ["mira", "a", "0"]
    [address] = lab.manifest.addresses("b")
    assert "1 received" in lab.ssh("a", f"ping -c1 -W5 {address}")

    lab.delete()
    assert lab.call("SliverStatus")["code"] == 12
