"""The GENI AM API: what its versions share, and version 2's own calls."""

import base64
import xmlrpc.client
import zlib
from xml.etree import ElementTree

import pytest

from support import eventually
from support.federation import in_seconds
from support.geni import AM, Geni, call, granted, labelled, list_resources, login_of, refused
from support.rspecs import GENI3, PAIR, PROTOGENI2, SINGLE, Manifest, lan
from support.user import value

DAY = 86400


def manifest_of(slice_):
    reply = list_resources(slice_.user, [slice_.credential], 2, geni_slice_urn=slice_.urn)
    return Manifest(granted(reply))


@pytest.mark.parametrize(
    ("path", "api"), [("/", 2), ("/RPC2", 2), (AM, 2), (f"{AM}/2.0", 2), (f"{AM}/3.0", 3)]
)
def test_each_url_says_its_version_and_where_the_other_is(site, alice, path, api):
    with alice.proxy(path) as proxy:
        reply = proxy.GetVersion()
        assert proxy.GetVersion({}) == reply
    version = granted(reply)
    assert reply["geni_api"] == version["geni_api"] == api
    assert version["geni_api_versions"] == {n: f"{site.url}{AM}/{n}.0" for n in "23"}
    for offered in ("geni_request_rspec_versions", "geni_ad_rspec_versions"):
        first = version[offered][0]
        assert (first["type"], first["version"], first["namespace"]) == ("GENI", "3", GENI3)


def test_version_3_states_its_policies_in_the_types_that_omni_demands(alice):
    version = granted(call(alice, 3, "GetVersion"))
    assert type(version["geni_single_allocation"]) is int
    assert (version["geni_single_allocation"], version["geni_allocate"]) == (0, "geni_disjoint")
    assert {"geni_type": "geni_abac", "geni_version": "1"} in version["geni_credential_types"]


def test_a_version_has_only_its_own_methods(alice):
    for version, method in [(2, "Allocate"), (3, "CreateSliver")]:
        with pytest.raises(xmlrpc.client.Fault, match=f"no method {method}"):
            call(alice, version, method)


def test_a_caller_with_no_certificate_gets_a_struct(site, alice):
    anonymous = xmlrpc.client.ServerProxy(site.url + AM, context=alice.tls(certificate=False))
    with anonymous:
        refused(anonymous.GetVersion(), 3, "a client certificate is needed")


@pytest.mark.parametrize("version", [2, 3])
def test_advertisements_come_in_the_form_asked_for(alice, version):
    packed = granted(list_resources(alice, version=version, geni_compressed=True, stray=1))
    root = ElementTree.fromstring(zlib.decompress(base64.b64decode(packed)))
    assert (root.tag, root.get("type")) == (f"{{{GENI3}}}rspec", "advertisement")
    actions = {action.get("name") for action in root.findall("{*}rspec_opstate/*/{*}action")}
    assert (actions >= {"geni_start", "geni_stop", "geni_update_users"}) == (version == 3)

    def asking(kind, number):
        asked = {"type": kind, "version": number}
        return list_resources(alice, version=version, geni_rspec_version=asked)

    assert PROTOGENI2 in granted(asking("protogeni", 2))
    refused(asking("GENI", "4"), 4, "ask for GENI 3")
    unasked = call(alice, version, "ListResources", [alice.credential], {})
    refused(unasked, 1, "`geni_rspec_version` is missing")


def test_credentials_are_taken_as_each_client_labels_them(alice):
    good = alice.credential
    for entry in [
        good,
        labelled(good, version=2),
        labelled(xmlrpc.client.Binary(good.encode())),
        labelled(good, "geni_unknown", "0"),
    ]:
        granted(list_resources(alice, [labelled("?", "other"), entry]))
    refused(list_resources(alice, [labelled(good, "geni_sfaBROKEN")]), 3, "of no type known here")
    refused(list_resources(alice, []), 3, "no credential was sent")


def test_a_sliver_from_creation_to_deletion(alice, bob, new_slice):
    lab = new_slice()
    geni = Geni(lab)
    lab.manifest = Manifest(
        granted(geni.v2("CreateSliver", PAIR, [login_of(alice), login_of(bob)]))
    )
    eventually(lambda: granted(geni.v2("SliverStatus"))["geni_status"] == "ready", "readiness")
    assert bob.ssh(lab.manifest.login("b", "bob"), "id -un").stdout == "bob\n"
    assert lab.ssh("a", "hostname") == "a"

    for manifest in (manifest_of(lab), geni.describe()):
        assert manifest.nodes["a"].find("{*}geni_sliver_info").get("state") == "ready"

    status = granted(geni.v2("SliverStatus"))
    assert {one["geni_urn"] for one in status["geni_resources"]} == {
        lab.manifest.sliver(name) for name in ("a", "b", "ab")
    }
    assert status["geni_expires"] == lab.manifest.root.get("expires")
    refused(geni.v2("CreateSliver", PAIR, []), 17, "delete it first")

    assert granted(geni.v2("DeleteSliver")) is True
    assert len(manifest_of(lab).root) == 0
    for method in ("SliverStatus", "DeleteSliver"):
        refused(geni.v2(method), 12, "has nothing at this aggregate")


def test_every_call_shows_the_same_expiry_after_a_renewal(new_slice):
    slice_end = in_seconds(3 * DAY)
    lab = new_slice(expiration=slice_end).create(SINGLE)
    geni = Geni(lab)

    def expiries():
        return {
            granted(geni.v2("SliverStatus"))["geni_expires"],
            manifest_of(lab).root.get("expires"),
            geni.states("geni_expires")["a"],
            Manifest(value(lab.call("Resolve", urn=lab.urn))["manifest"]).root.get("expires"),
        }

    soon = in_seconds(280)
    assert granted(geni.v2("RenewSliver", soon)) is True
    assert expiries() == {soon}
    too_late = refused(geni.v2("RenewSliver", in_seconds(4 * DAY)), 19, "renew the slice")
    assert too_late["value"] == slice_end
    refused(geni.v2("RenewSliver", in_seconds(-5)), 19, "too soon")
    refused(geni.v2("RenewSliver", "tomorrow"), 1, "is not a time")
    assert expiries() == {soon}
    assert geni.v2("RenewSliver", in_seconds(4 * DAY), geni_extend_alap=True)["output"] == slice_end
    assert expiries() == {slice_end}


def test_deleting_during_start_up_just_works(new_slice):
    geni = Geni(new_slice())
    for _ in range(3):
        granted(geni.v2("CreateSliver", lan(4), [login_of(geni.user)]))
        granted(geni.v2("DeleteSliver"))
    assert geni.start(SINGLE).slice.ssh("a", "hostname") == "a"


def test_a_bad_request_says_what_to_change(alice, new_slice):
    geni = Geni(new_slice())
    refused(geni.v2("CreateSliver", "", []), 1, "no element")
    refused(geni.v2("CreateSliver", SINGLE.replace("</rspec>", "<rspec>"), []), 1, "line ")
    bad_key = {**login_of(alice), "keys": ["not a key"]}
    refused(geni.v2("CreateSliver", SINGLE, [bad_key]), 1, "one line of a .pub file")
    refused(call(alice, 2, "CreateSliver"), 1, "`slice_urn` is missing")
    refused(geni.v2("SliverStatus"), 12, "has nothing at this aggregate")


def test_a_manifest_needs_that_slices_credential(alice, new_slice):
    lab, other = new_slice(), new_slice()
    for credential in (alice.credential, other.credential):
        reply = list_resources(alice, [credential], 2, geni_slice_urn=lab.urn)
        refused(reply, 3, f"send one for {lab.urn}")
    refused(list_resources(alice, [lab.credential], 3, geni_slice_urn=lab.urn), 1, "call Describe")
