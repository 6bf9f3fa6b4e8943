"""Changing a running sliver, while what the change does not touch carries on."""

import pytest

from support import eventually, rspecs
from support.cm import Shell, details, on_sliver, redeem, refused, resolve, start, update
from support.rspecs import Manifest, request
from support.user import value

CHAIN = request(["a", "b", "c"], {"ab": ["a", "b"], "bc": ["b", "c"]})
DEVICES = "echo $(ls /sys/class/net | grep eth)"


@pytest.mark.drivers
def test_nodes_and_links_come_and_go_around_open_logins(new_slice):
    lab = new_slice().create(rspecs.PAIR)
    before = lab.manifest
    with Shell(lab, "a") as a, Shell(lab, "b") as b:
        job = a.run("echo kept >file; sleep 1000 & echo $!")
        wire = "echo $(cat /sys/class/net/eth1/ifindex; ip -4 -br address show eth1)"
        wires = a.run(wire), b.run(wire)

        ticket = value(on_sliver(lab, "UpdateSliver", rspec=CHAIN))
        assert resolve(lab).keys() == {"urn", "sliver_urn", "ticket_urn", "manifest"}
        assert Manifest(resolve(lab)["manifest"]).nodes.keys() == {"a", "b"}
        assert (lab.status()["status"], b.run(DEVICES)) == ("ready", "eth1")

        redeem(lab, ticket)
        assert details(lab)["c"] == ("stopped", "notready")
        assert lab.status()["state"] == "mixed"
        start(lab)
        assert b.run(DEVICES) == "eth1 eth2"
        assert "ttl=63" in a.run("ping -c1 -W5 c | grep ttl || echo lost")
        login = lab.manifest.login("c", "alice")

        update(lab, rspecs.PAIR)
        assert details(lab).keys() == {"a", "b", "ab"}
        assert (b.run(DEVICES), a.run("grep -cw c /etc/hosts")) == ("eth1", "0")
        lab.user.ssh(login, "true", status=255)

        assert a.run(f"kill -0 {job} && ping -c1 -W5 b >/dev/null && cat file || echo") == "kept"
        assert (a.run(wire), b.run(wire)) == wires
    for node in "ab":
        assert lab.manifest.sliver(node) == before.sliver(node)
        assert lab.manifest.addresses(node) == before.addresses(node)
        assert lab.manifest.login(node, "alice") == before.login(node, "alice")


@pytest.mark.drivers
def test_addresses_stay_when_what_came_before_them_goes(new_slice):
    lab = new_slice().create(request("abc", {"ab": "ab", "all": "abc"}))
    kept = {node: lab.manifest.addresses(node)[-1:] for node in "bc"}

    update(lab, request("dbc", {"all": "dbc"}))
    assert {node: lab.manifest.addresses(node) for node in "bc"} == kept
    assert lab.manifest.addresses("d") not in kept.values()
    lab.ssh("d", f"ping -c1 -W5 {kept['b'][0]} && ping -c1 -W5 c")


def test_a_manifest_sent_back_changes_nothing(new_slice):
    def outline():
        elements = lab.manifest.root.findall(".//*")
        return sorted((element.tag, sorted(element.items())) for element in elements)

    lab = new_slice().create(CHAIN)
    before = outline()
    with Shell(lab, "b") as b:
        redeem(lab, value(on_sliver(lab, "UpdateSliver", rspec=lab.manifest.text)))
        assert outline() == before
        assert lab.status()["status"] == "ready"
        assert b.run(DEVICES) == "eth1 eth2"


def test_an_update_has_one_ticket_which_cannot_be_updated(new_slice):
    lab = new_slice().create(rspecs.SINGLE)
    credentials = [value(lab.call("GetSliver"))]
    ticket = value(on_sliver(lab, "UpdateSliver", rspec=rspecs.PAIR, credentials=credentials))

    assert refused(on_sliver(lab, "UpdateSliver", rspec=CHAIN)) == 7
    assert refused(lab.call("UpdateTicket", ticket=ticket, rspec=CHAIN)) == 7
    value(lab.call("RedeemTicket", ticket=ticket, credentials=credentials))
    start(lab)
    lab.ssh("a", "ping -c1 -W5 b")

    stranger = [new_slice().credential]
    for call in ("UpdateSliver", "DeleteSliver"):
        assert refused(on_sliver(lab, call, rspec=CHAIN, credentials=stranger)) == 3
        assert refused(on_sliver(lab, call, rspec=CHAIN, sliver_urn=lab.manifest.sliver("a"))) == 1
    assert refused(on_sliver(lab, "UpdateSliver", rspec="<rspec")) == 2


def test_binding_puts_keys_on_running_nodes(alice, bob, new_slice):
    lab = new_slice().create(rspecs.SINGLE)
    login = {**lab.manifest.login("a", "alice"), "username": "bob"}
    bob.ssh(login, "true", status=255)
    value(alice.sa.BindToSlice(credential=lab.credential, hrn="bob"))
    bobs = value(bob.sa.GetCredential(credential=bob.credential, type="Slice", urn=lab.urn))
    bind = {"slice_urn": lab.urn, "credentials": [bobs]}

    with Shell(lab, "a") as a:
        assert refused(bob.cm.BindToSlice(keys="none", **bind)) == 1
        assert value(bob.cm.BindToSlice(**bind)) == 0
        value(bob.cm.BindToSlice(keys=value(bob.sa.GetKeys(credential=bob.credential)), **bind))
        assert bob.ssh(login, "whoami").stdout == "bob\n"
        assert a.run("whoami") == "alice"
    assert Manifest(resolve(lab)["manifest"]).login("a", "bob") == login
    eventually(lambda: lab.status()["status"] == "ready", "the slice to be ready")
