"""Credentials that xmlsec1 signs are judged here, and Tessera's own verify with xmlsec1."""

import xmlrpc.client
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from support import rspecs
from support.federation import Federation, in_seconds, verifies
from support.user import value


@pytest.fixture(scope="module")
def federation(site, tmp_path_factory):
    made = Federation(tmp_path_factory.mktemp("federation"))
    site.run("trust", "add", made.root.certificate)
    return made


@pytest.fixture(scope="module")
def mira(site, federation):
    return federation.user(site, "mira")


def test_an_outside_user_gets_a_node_until_the_credential_ends(federation, mira):
    end = in_seconds(3600)
    lab = federation.slice(mira, expires=end).create(rspecs.SINGLE)
    assert lab.ssh("a", "whoami") == "mira"
    assert lab.manifest.root.get("expires") == end
    lab.delete()


def test_credentials_signed_here_verify_with_xmlsec1(alice, new_slice, federation):
    lab = new_slice()
    sliver, _ = value(lab.call("CreateSliver", rspec=rspecs.SINGLE))
    root = alice.folder / "ca.pem"
    for credential in (alice.credential, lab.credential, sliver, value(lab.call("GetSliver"))):
        assert verifies(credential, root)
        assert not verifies(credential.replace("<expires>2", "<expires>3"), root)
        assert not verifies(credential, federation.root.certificate)


def test_info_allows_looking_and_nothing_else(federation, mira):
    lab = federation.slice(mira).create(rspecs.SINGLE)
    terms = federation.credential(mira.identity, lab.identity, privileges=["info"])
    onlooker = replace(lab, credential=terms)
    sliver = value(onlooker.call("GetSliver"))
    assert [name.text for name in ElementTree.fromstring(sliver).iter("name")] == ["info"]

    for holder in (onlooker, replace(lab, credential=sliver)):
        assert holder.status()["status"] == "ready"
        for call in ("StopSliver", "RestartSliver", "RenewSlice", "Shutdown", "DeleteSlice"):
            assert holder.call(call)["code"] == 3, call
    lab.delete()


def test_bad_credentials_are_refused_and_spoil_no_good_one(site, federation, mira):
    lab, other = federation.slice(mira), federation.slice(mira)
    sibling = federation.issue(federation.root, f"{federation.name}:other", "authority", "sa")

    def signed(owner=mira.identity, **terms):
        return federation.credential(owner, lab.identity, **terms)

    bad = {
        "garbage": ("<signed-credential>", {1}),
        "altered": (lab.credential.replace("<expires>2", "<expires>3"), {1}),
        "expired": (signed(expires=in_seconds(-60)), {1}),
        "another's": (signed(federation.root), {3}),
        "another slice's": (other.credential, {3}),
        "the user's own": (mira.credential, {3}),
        "no privilege": (signed(privileges=["refresh"]), {3}),
        "signed by the user": (signed(signer=mira.identity), {3}),
        "signed by a sibling": (signed(signer=sibling), {3}),
    }
    request = {"rspec": rspecs.SINGLE, "impotent": 1}
    for why, (credential, codes) in bad.items():
        reply = lab.call("CreateSliver", credentials=[credential], **request)
        assert reply["code"] in codes and reply["value"] == 0 and reply["output"], (why, reply)
        value(lab.call("CreateSliver", credentials=[credential, lab.credential], **request))


def test_a_reused_name_does_not_inherit_a_sliver(federation, mira):
    lab = federation.slice(mira).create(rspecs.SINGLE)
    namesake = federation.slice(mira, lab.name)
    for call in ("SliverStatus", "DeleteSlice", "Shutdown"):
        assert namesake.call(call)["code"] == 1, call
    lab.delete()


def test_the_built_in_authority_serves_only_its_own(mira):
    assert mira.sa.GetCredential()["code"] == 3
    assert mira.sa.Register(credential=mira.credential, type="Slice", hrn="theirs")["code"] == 3


def test_trust_begins_and_ends_at_once(site, tmp_path):
    federation = Federation(tmp_path)
    with federation.user(site, "noor").proxy("/protogeni/xmlrpc/cm") as cm:

        def assert_refused():
            with pytest.raises(xmlrpc.client.Fault) as fault:
                cm.GetVersion()
            assert fault.value.faultCode == -32500

        assert_refused()
        site.run("trust", "add", federation.root.certificate)
        value(cm.GetVersion())
        assert federation.name in site.run("trust", "ls").stdout
        site.run("trust", "rm", federation.name)
        assert_refused()


def test_a_root_that_claims_this_sites_names_is_refused(site, tmp_path):
    impostor = Federation(tmp_path, "localhost")
    assert "localhost" in site.run("trust", "add", impostor.root.certificate, status=1).stderr
