"""All four RSpec versions, in and out, against their schemas."""

import subprocess
from xml.etree import ElementTree

import pytest

from support import EXAMPLES, rspecs, shared
from support.cm import details, get_ticket, update
from support.rspecs import Manifest
from support.user import value

OLD = "http://www.protogeni.net/resources/rspec/"


def old_pair(version):
    node = '<node virtual_id="{}" virtualization_type="emulab-vnode">{}</node>'
    nodes = "".join(node.format(name, '<interface virtual_id="if0"/>') for name in "ab")
    ends = "".join(
        f'<interface_ref virtual_node_id="{n}" virtual_interface_id="if0"/>' for n in "ab"
    )
    link = f'<link virtual_id="ab">{ends}</link>'
    return f'<rspec xmlns="{OLD}{version}" type="request">{nodes}{link}</rspec>'


REQUESTS = {
    "0.1": old_pair("0.1"),
    "0.2": old_pair("0.2"),
    "2": rspecs.PAIR.replace(rspecs.GENI3, rspecs.PROTOGENI2),
    "3": rspecs.PAIR,
}


def assert_valid(document, schema):
    command = ["xmllint", "--nonet", "--noout", "--schema", shared(f"schemas/{schema}.xsd"), "-"]
    done = subprocess.run(command, input=document, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr + document


@pytest.mark.parametrize("version", REQUESTS)
def test_a_manifest_has_the_requests_version_and_can_be_sent_back(new_slice, version):
    lab = new_slice().create(REQUESTS[version])
    first, slivers = lab.manifest, lab.status()["details"].keys()
    assert first.root.tag == ElementTree.fromstring(REQUESTS[version]).tag
    assert first.root.get("type") == "manifest"

    update(lab, first.text)
    assert lab.status()["details"].keys() == slivers
    if version.startswith("0."):
        # These schemas have no place for a login, so it is given as Emulab gives it.
        node = lab.manifest.root.find("{*}node")
        login = {
            "username": "alice",
            "hostname": node.get("hostname"),
            "port": node.get("sshdport"),
        }
        lab.user.ssh(login, "ping -c1 -W5 b")
    else:
        lab.ssh("a", "ping -c1 -W5 b")
        for manifest in (first, lab.manifest):
            assert_valid(manifest.text, f"{version}/manifest")


@pytest.mark.parametrize("version", REQUESTS)
def test_advertisements_are_valid(alice, version):
    reply = alice.cm.DiscoverResources(credentials=[alice.credential], rspec_version=version)
    assert_valid(value(reply), f"{version}/ad")


@pytest.mark.parametrize("example", sorted(EXAMPLES.glob("*.xml")), ids=lambda path: path.stem)
def test_the_examples_manifests_are_valid(new_slice, example):
    lab = new_slice()
    reply = lab.call("CreateSliver", rspec=example.read_text(), keys=lab.keys, impotent=1)
    assert_valid(value(reply)[1], "3/manifest")


def test_credentials_and_tickets_are_valid(alice, new_slice):
    lab = new_slice()
    ticket = get_ticket(lab, rspecs.PAIR)
    sliver, _ = value(lab.call("RedeemTicket", ticket=ticket))
    for document in (alice.credential, lab.credential, sliver, ticket):
        assert_valid(document, "credential/credential")


def test_a_request_like_the_stock_scripts_own(new_slice):
    """It has no `type`, and a namespace without `www.` that no schema declares."""
    lab = new_slice()
    node = '<node virtual_id="geni1" virtualization_type="emulab-vnode" startup_command="true"/>'
    rspec = f'<rspec xmlns="http://protogeni.net/resources/rspec/0.1">{node}</rspec>'
    _, manifest = value(lab.call("CreateSliver", rspec=rspec, keys=lab.keys, impotent=0))
    lab.wait("ready")

    [node] = Manifest(manifest).nodes.values()
    assert node.tag.endswith("/0.1}node") and node.get("hostname")
    assert node.get("sliver_urn") in lab.status()["details"]
    assert details(lab) == {"geni1": ("started", "ready")}
