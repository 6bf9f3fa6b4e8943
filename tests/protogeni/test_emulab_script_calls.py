"""The calls of Emulab's own scripts, in the forms in which the scripts send and read them."""

import re
import subprocess
from xml.etree import ElementTree

from support import rspecs
from support.cm import refused as refused_code
from support.geni import call, granted, labelled, refused
from support.rspecs import GENI3, Manifest
from support.user import value

HEADER, FOOTER = "-----BEGIN CERTIFICATE-----\n", "-----END CERTIFICATE-----\n"


def urn_of(user):
    return f"urn:publicid:IDN+localhost+user+{user.name}"


def openssl(*args, given):
    done = subprocess.run(["openssl", *args], input=given, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_am_scripts_make_a_node_that_their_user_logs_in_to(alice, new_slice):
    users = value(alice.sa.GetKeys(credential=alice.credential, version="am"))
    assert users == [{"urn": urn_of(alice), "keys": [alice.ssh_key]}]
    lab = new_slice()
    named = lab.urn, [lab.credential]
    granted(call(alice, 2, "CreateSliver", *named, rspecs.SINGLE, users))
    lab.wait("ready")
    assert granted(call(alice, 2, "SliverStatus", *named, []))["geni_status"] == "ready"
    refused(call(alice, 2, "SliverStatus", *named, ["x"]), 1, "`options` must be a struct")

    described = granted(call(alice, 3, "Describe", [lab.urn], [labelled(lab.credential)], {}))
    lab.manifest = Manifest(described["geni_rspec"])
    assert lab.manifest.root.tag == f"{{{GENI3}}}rspec"
    assert lab.ssh("a", "whoami") == "alice"


def test_a_credentials_certificates_keep_the_form_that_emulab_has_stored(alice, new_slice):
    lab = new_slice()
    credential = ElementTree.fromstring(lab.credential).find("credential")
    for field, urn in [("owner_gid", urn_of(alice)), ("target_gid", lab.urn)]:
        gid = credential.findtext(field)
        certificates = re.findall(f"{HEADER}[^-]+{FOOTER}", gid)
        assert "".join(certificates) == gid and len(set(certificates)) == len(certificates)
        assert f"URI:{urn}," in openssl("x509", "-noout", "-text", given=gid)
        chain = alice.folder / f"{field}.pem"
        chain.write_text(gid)
        openssl("verify", "-CAfile", alice.folder / "ca.pem", "-untrusted", chain, given=gid)


def test_the_clearinghouse_lists_users_authorities_and_ones_own_slices(alice, bob, new_slice):
    def listed(kind):
        entries = value(alice.ch.List(credential=alice.credential, type=kind))
        assert all(entry.keys() == {"urn", "hrn", "uuid", "gid"} for entry in entries)
        return {entry["urn"] for entry in entries}

    mine, theirs = new_slice(), new_slice(bob)
    assert listed("slices") & {mine.urn, theirs.urn} == {mine.urn}
    assert {urn_of(alice), urn_of(bob)} <= listed("users")
    assert {urn.split("+")[-1] for urn in listed("authorities")} == {"sa", "cm", "ch"}
    assert refused_code(alice.ch.List(credential=alice.credential, type="nodes")) == 1
    assert refused_code(alice.ch.List(credential=bob.credential, type="users")) == 3


def test_the_federation_api_answers_at_emulabs_paths(site, alice):
    me, stranger = urn_of(alice), "urn:publicid:IDN+elsewhere.example+user+zoe"
    options = {"match": {"MEMBER_URN": [me]}, "filter": ["MEMBER_USERNAME"]}
    found = {me: {"MEMBER_USERNAME": "alice"}}
    with alice.proxy("/protogeni/xmlrpc/geni-ma") as authority:
        assert value(authority.lookup_public_member_info(options)) == found
        assert value(authority.lookup_private_member_info([], options)) == found
    with alice.proxy("/protogeni/xmlrpc/geni-sa") as authority:
        assert "SLICE" in value(authority.get_version())["SERVICES"]
    with alice.proxy("/protogeni/xmlrpc/sr") as registry:
        urls = value(registry.lookup_authorities_for_urns([me, stranger]))
        assert urls == {me: f"{site.url}/federation/2"}
