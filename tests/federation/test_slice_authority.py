"""The built-in Slice Authority, and the Clearinghouse's calls that any user may make."""

from datetime import UTC, datetime, timedelta
from xml.etree import ElementTree

import pytest

from support.cm import refused
from support.federation import in_seconds
from support.user import value

DAY = 86400


def field(credential, name):
    return ElementTree.fromstring(credential).findtext(f"credential/{name}")


def ask(user, method, **members):
    return getattr(user.sa, method)(**{"credential": user.credential, "type": "Slice", **members})


@pytest.mark.parametrize("path", ["sa", "project/robots/sa"])
def test_calls_with_no_parameter(alice, path):
    with alice.proxy(f"/protogeni/xmlrpc/{path}") as sa:
        assert sa.GetVersion() == {"code": 0, "value": 1.01, "output": ""}
        credential = value(sa.GetCredential())
    assert credential.isascii()
    assert field(credential, "owner_urn") == "urn:publicid:IDN+localhost+user+alice"
    assert field(credential, "target_urn") == "urn:publicid:IDN+localhost+authority+sa"


def test_a_registered_slice_resolves_by_any_of_its_names(alice):
    lab = alice.slice()
    assert lab.urn == f"urn:publicid:IDN+localhost+slice+{lab.name}"
    left = datetime.fromisoformat(field(lab.credential, "expires")) - datetime.now(UTC)
    assert timedelta(days=6, hours=23) < left <= timedelta(days=7)

    for name in ({"hrn": lab.name}, {"hrn": lab.urn}, {"urn": lab.urn}, {"hrn": lab.name.upper()}):
        found = value(ask(alice, "Resolve", type="sLiCe", **name))
        assert found["urn"] == lab.urn
    assert {"hrn", "uuid", "gid", "creator_uuid", "component_managers"} <= found.keys()
    assert found["creator_urn"].endswith("+user+alice")

    user = value(ask(alice, "Resolve", type="User", hrn="alice"))
    assert {"uid", "urn", "hrn", "uuid", "email", "name", "gid", "subauthorities"} <= user.keys()
    assert lab.urn in user["slices"]


def test_refusals(alice, bob):
    lab = alice.slice()
    cases = [
        (1, "Register", {}),
        (1, "Register", {"hrn": "-dash"}),
        (1, "Register", {"hrn": "n" * 20}),
        (1, "Register", {"urn": "urn:publicid:IDN+elsewhere.example+slice+theirs"}),
        (1, "Register", {"hrn": "undated", "expiration": "soon"}),
        (2, "Register", {"hrn": lab.name}),
        (2, "Register", {"hrn": lab.name.upper()}),
        (2, "Register", {"hrn": "brief", "expiration": in_seconds(60)}),
        (2, "Register", {"hrn": "endless", "expiration": in_seconds(91 * DAY)}),
        (3, "Register", {"hrn": "borrowed", "credential": bob.credential}),
        (1, "GetCredential", {"uuid": "0b1c7c1e-5d0a-4f55-9a57-3f2f6f0e8a11"}),
        (12, "GetCredential", {"hrn": "absent"}),
        (12, "Resolve", {"hrn": "absent"}),
        (12, "Resolve", {"hrn": "absent", "type": "User"}),
        (12, "Remove", {"hrn": "absent"}),
        (7, "Remove", {"hrn": lab.name}),
        (2, "RenewSlice", {"credential": lab.credential, "expiration": in_seconds(DAY)}),
        (2, "RenewSlice", {"credential": lab.credential, "expiration": in_seconds(91 * DAY)}),
        (1, "RenewSlice", {"credential": lab.credential}),
        (12, "BindToSlice", {"credential": lab.credential, "hrn": "absent"}),
    ]
    assert [(ask(alice, *case[1:2], **case[2])["code"], *case[1:]) for case in cases] == cases
    assert refused(alice.sa.GetKeys()) == 1


def test_only_members_get_a_slices_credential(alice, bob):
    lab = alice.slice()
    bobs_urn = value(ask(alice, "Resolve", type="User", hrn="bob"))["urn"]
    assert refused(ask(bob, "GetCredential", urn=lab.urn)) == 3
    assert refused(bob.sa.BindToSlice(credential=lab.credential, urn=bobs_urn)) == 3

    assert value(alice.sa.BindToSlice(credential=lab.credential, urn=bobs_urn)) == 0
    credential = value(ask(bob, "GetCredential", urn=lab.urn))
    assert (field(credential, "owner_urn"), field(credential, "target_urn")) == (bobs_urn, lab.urn)


def test_a_renewal_gives_a_longer_credential(alice):
    lab, end = alice.slice(), in_seconds(30 * DAY)
    renewed = value(alice.sa.RenewSlice(credential=lab.credential, expiration=end))
    assert field(renewed, "expires") == end
    assert field(value(ask(alice, "GetCredential", urn=lab.urn)), "expires") == end


def test_keys_come_in_both_forms(alice):
    flat = [{"type": "ssh", "key": alice.ssh_key}]
    assert value(alice.sa.GetKeys(credential=alice.credential)) == flat
    assert value(alice.sa.GetKeys(credential=alice.credential, version=2)) == [
        {"urn": "urn:publicid:IDN+localhost+user+alice", "login": "alice", "keys": flat}
    ]


def test_the_clearinghouse_describes_this_site(site, alice):
    manager, url = "urn:publicid:IDN+localhost+authority+cm", f"{site.url}/protogeni/xmlrpc/cm"
    version = value(alice.ch.GetVersion())
    assert (version["api"], version["interface"], version["peers"]) == (
        1,
        "registry",
        {manager: url},
    )

    [component] = value(alice.ch.ListComponents(credential=alice.credential))
    assert (component["urn"], component["url"]) == (manager, url)
    assert component["hrn"] and component["gid"]
    assert refused(alice.ch.ListComponents()) == 1

    assert value(alice.ch.WhoAmI()) == {
        "urn": "urn:publicid:IDN+localhost+user+alice",
        "sa_urn": "urn:publicid:IDN+localhost+authority+sa",
        "sa_url": f"{site.url}/protogeni/xmlrpc/sa",
    }
