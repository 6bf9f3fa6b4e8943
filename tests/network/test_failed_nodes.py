"""A node that is `failed` but still runs keeps a network that matches its slice's record."""

from support import eventually, needs_root, rspecs
from support.shaped_links import round_trips
from support.user import value
from support.volumes import blockstore


@needs_root
def test_a_link_change_reaches_a_node_that_failed_to_be_adopted(new_site):
    site = new_site().start()
    rspec = rspecs.request(["a", "b"], {"ab": ["a", "b"]}, inside={"b": blockstore("/work", "1GB")})
    lab = site.user().slice().create(rspec)
    lab.ssh("b", "sudo sh -c 'umount /work; rmdir /work; touch /work'")
    site.stop()
    site.start()
    lab.wait("failed")

    site.run("link", lab.name, "ab", "--from", "b", "--latency", "50ms", "--as", lab.user.folder)
    assert min(round_trips(lab, "a", "b")) >= 50


def test_an_update_that_failed_halfway_can_be_undone(new_slice):
    def addressed(last):
        def interface(node, number):
            ip = f'<ip address="10.9.9.{number}" netmask="255.255.255.0" type="ipv4"/>'
            return f'<interface client_id="{node}:ab">{ip}</interface>'

        text = rspecs.PAIR.replace('<interface client_id="a:ab"/>', interface("a", last))
        return text.replace('<interface client_id="b:ab"/>', interface("b", 2))

    def update(last):
        sliver = value(lab.call("Resolve", urn=lab.urn))["sliver_urn"]
        ticket = value(lab.call("UpdateSliver", sliver_urn=sliver, rspec=addressed(last)))
        value(lab.call("RedeemTicket", ticket=ticket))

    lab = new_slice().create(addressed(1))
    # The node then takes a new address, and fails to write its hosts file.
    lab.ssh("a", "sudo sh -c 'mount --bind /etc /etc; mount -o remount,bind,ro /etc'")
    update(7)
    lab.wait("failed")
    update(1)
    eventually(lambda: lab.status()["status"] == "ready", "the node to recover")
    assert "10.9.9.1/24" in lab.ssh("a", "ip -4 -br address show eth1")
