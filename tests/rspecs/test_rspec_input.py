"""Files as people save and write them, through `rspec check`, `up` and the API."""

import codecs
import itertools
import json

import pytest

from support import rspecs
from support.rspecs import GENI3, Manifest
from support.user import value

CLEAN = rspecs.request(["café", "b"], {"ab": ["café", "b"]})
OTHER = "urn:publicid:IDN+elsewhere.example+authority+cm"
_numbers = itertools.count(1)


def declared(encoding):
    return f'<?xml version="1.0" encoding="{encoding}"?>\n{CLEAN}'


def prefixed():
    text = CLEAN.replace("<", "<g:").replace("<g:/", "</g:")
    return text.replace("xmlns=", "xmlns:g=")


# The text, as an XML-RPC string carries it, and the encoding of its file.
SAVED = {
    "byte-order mark": ("\ufeff" + CLEAN, "utf-8"),
    "UTF-16": (declared("UTF-16"), "utf-16"),
    "UTF-16 without a mark": (declared("UTF-16"), "utf-16-be"),
    "Latin-1": (declared("ISO-8859-1"), "latin-1"),
    "Macintosh": (declared("macintosh"), "mac-roman"),
    "undeclared code page": (CLEAN, "cp1252"),
    "CRLF": (declared("UTF-8").replace("\n", "\r\n"), "utf-8"),
    "blank lines": ("\n\n  " + declared("UTF-8"), "utf-8"),
    "prefix": (prefixed(), "utf-8"),
    "no namespace": (CLEAN.replace(f'xmlns="{GENI3}"', ""), "utf-8"),
    "https": (CLEAN.replace("http:", "https:"), "utf-8"),
    "no www": (CLEAN.replace("www.", ""), "utf-8"),
    "no type": (CLEAN.replace('type="request"', ""), "utf-8"),
    "capitals": (CLEAN.replace("rspec ", "RSpec ").replace("/rspec>", "/RSpec>"), "utf-8"),
}


def addresses(nodes):
    return {
        node["id"]: [(i["address"] or "").split("/")[0] for i in node["interfaces"]]
        for node in nodes
    }


@pytest.fixture
def up(site, alice, tmp_path):
    """Runs `tessera up` on a file's bytes; gives the slice's name and the finished command."""
    built = []

    def build(content, status=0):
        name, file = f"read-{next(_numbers)}", tmp_path / "lab.xml"
        file.write_bytes(content)
        done = site.run("up", file, "--name", name, "--json", "--as", alice.folder, status=status)
        built.extend([name] * (status == 0))
        return name, done

    yield build
    for name in built:
        site.run("down", name, "--as", alice.folder)


@pytest.mark.parametrize("form", SAVED)
def test_a_file_gives_the_same_network_however_it_was_saved(site, up, new_slice, tmp_path, form):
    text, encoding = SAVED[form]
    expected = {"café": ["10.10.1.1"], "b": ["10.10.1.2"]}
    _, done = up(codecs.encode(text, encoding))
    assert addresses(json.loads(done.stdout)["nodes"]) == expected
    assert addresses(site.json("rspec", "check", tmp_path / "lab.xml")["nodes"]) == expected
    manifest = new_slice().create(text).manifest
    assert {node: manifest.addresses(node) for node in manifest.nodes} == expected


def routed(first, second, mask="255.255.255.0"):
    """`a` and `r` on one link with these addresses, and `z` beyond `r`."""
    text = rspecs.request(["a", "r", "z"], {"ar": ["a", "r"], "rz": ["r", "z"]})
    for node, address in [("a", first), ("r", second)]:
        ip = f'<ip address="{address}" netmask="{mask}"/>' if address else ""
        tag = f'<interface client_id="{node}:ar"'
        text = text.replace(f"{tag}/>", f"{tag}>{ip}</interface>")
    return text


def with_xen(attributes):
    xen = f'<xen xmlns="http://www.protogeni.net/resources/rspec/ext/emulab/1" {attributes}/>'
    return rspecs.request(
        ["a"], inside={"a": f'<sliver_type name="emulab-xen">{xen}</sliver_type>'}
    )


VLAN = '<link_shared_vlan xmlns="http://www.geni.net/resources/rspec/ext/shared-vlan/1" name="x"/>'
ODD = {
    "empty netmask": (routed("10.0.0.1", "10.0.0.2", ""), "no netmask"),
    "one address twice": (routed("10.0.0.1", "10.0.0.1"), "more than once"),
    "no address": (routed("0.0.0.0", "0.0.0.0"), ""),
    "some addresses": (routed("10.0.0.1", None), ""),
    "a router at the broadcast address": (routed("10.0.0.1", "10.0.0.255"), ""),
    "a router at the network's address": (routed("10.0.0.1", "10.0.0.0"), ""),
    "different subnets": (routed("10.0.0.1", "10.0.1.1"), ""),
    "host masks": (routed("10.0.0.1", "10.0.0.2", "255.255.255.255"), ""),
    "a subnet around the automatic ones": (routed("10.0.0.1", "10.0.0.2", "255.0.0.0"), ""),
    "a tunnel": (rspecs.PAIR.replace("</link>", '<link_type name="gre-tunnel"/></link>'), "tunnel"),
    "a link twice": (rspecs.PAIR.replace("</link>", '</link><link client_id="ab"/>'), "twice"),
    "one member": (rspecs.request(["a"], {"stub": ["a"]}), ""),
    "a shared VLAN": (rspecs.request(["a"], {"l": ["a"]}, inside={"l": VLAN}), "private"),
    "an unknown element": (rspecs.request(["a"], inside={"a": "<gpu/>"}), "<gpu>"),
    "a distant expiry": (
        rspecs.request(["a"], attributes='expires="2999-01-01T00:00:00Z"'),
        "later than the slice can last",
    ),
    "a past expiry": (rspecs.request(["a"], attributes='expires="2012-01-01T00:00:00Z"'), "past"),
    "a large machine": (with_xen('cores="64" ram="262144" disk="2000"'), ""),
}


@pytest.mark.parametrize("oddity", ODD)
def test_an_odd_file_boots(up, oddity):
    text, note = ODD[oddity]
    _, done = up(text.encode())
    assert json.loads(done.stdout)["status"] == "ready"
    assert note in done.stderr


def test_the_offline_check_knows_which_vlans_are_offered(new_site, tmp_path):
    site, file = new_site(), tmp_path / "vlan.xml"
    file.write_text(ODD["a shared VLAN"][0])
    assert "private" in site.run("rspec", "check", file).stdout
    site.configure({"rspec.strict": True})
    assert "links.shared_vlans" in site.run("rspec", "check", file, status=1).stderr
    site.configure({"links.shared_vlans": ["x"]})
    assert site.json("rspec", "check", file)["warnings"] == []


def test_a_node_with_one_subnet_on_two_links_reaches_both_neighbours(new_slice):
    text = rspecs.request(["a", "switch", "b"], {"x": ["a", "switch"], "y": ["switch", "b"]})
    for host, end in enumerate(["a:x", "switch:x", "switch:y", "b:y"], 1):
        ip = f'<ip address="10.0.0.{host}" netmask="255.255.255.0"/>'
        text = text.replace(f'"{end}"/>', f'"{end}">{ip}</interface>', 1)
    new_slice().create(text).ssh("switch", "ping -c1 -w30 10.0.0.1 && ping -c1 -w30 10.0.0.4")


def test_an_error_gives_the_place_the_element_and_the_fix(site, up, new_slice, tmp_path):
    text = rspecs.PAIR.replace('<interface_ref client_id="b:ab"', '<interface_ref client_id="typo"')
    reply = new_slice().call("CreateSliver", rspec=text)
    assert reply["code"] != 0
    for said in [
        up(text.encode(), status=1)[1].stderr,
        site.run("rspec", "check", tmp_path / "lab.xml", status=1).stderr,
        reply["output"],
    ]:
        assert "line 4, column 55, in <interface_ref>" in said
        assert "correct the name" in said


def test_a_saved_manifest_is_a_request(up, new_slice, bob):
    saved = new_slice(bob).create(rspecs.PAIR).manifest
    lab = new_slice().create(saved.text)
    assert lab.manifest.addresses("b") == saved.addresses("b")
    assert saved.sliver("a") not in lab.manifest.text
    assert [login.get("username") for login in lab.manifest.nodes["a"].findall(".//{*}login")] == [
        "alice"
    ]
    lab.ssh("a", "ping -c1 -w30 b")
    assert list(addresses(json.loads(up(saved.text.encode())[1].stdout)["nodes"])) == ["a", "b"]


def abroad(text):
    return text.replace(
        '<node client_id="b"', f'<node client_id="b" component_manager_id="{OTHER}"'
    )


def test_the_api_leaves_other_aggregates_nodes_and_up_adopts_them(up, new_slice):
    apart = abroad(rspecs.request(["a", "b"], inside={"b": '<sliver_type name="raw-pc"/>'}))
    lab = new_slice().create(apart)
    assert lab.manifest.nodes["b"].attrib == {"client_id": "b", "component_manager_id": OTHER}
    assert [child.attrib for child in lab.manifest.nodes["b"]] == [{"name": "raw-pc"}]
    assert [part["client_id"] for part in lab.status()["details"].values()] == ["a"]

    reply = new_slice().call("CreateSliver", rspec=abroad(rspecs.PAIR))
    assert reply["code"] == 13 and "not supported" in reply["output"], reply
    assert "are built here" in up(abroad(rspecs.PAIR).encode())[1].stderr


def test_a_site_can_adopt_every_node_and_refuse_what_it_would_ignore(new_site):
    user = new_site({"rspec.adopt": True, "rspec.strict": True}).start().user()
    user.slice().create(abroad(rspecs.PAIR)).ssh("b", "ping -c1 -w30 a")

    lab = user.slice()
    for inside, named in [("<gpu/>", "<gpu>"), ('<sliver_type name="mainframe"/>', "mainframe")]:
        reply = lab.call("CreateSliver", rspec=rspecs.request(["a"], inside={"a": inside}))
        assert reply["code"] != 0 and named in reply["output"] and "strict" in reply["output"]


def test_the_reply_names_what_was_substituted_and_ignored(new_slice):
    inside = {"a": '<gpu/><sliver_type name="mainframe"/>'}
    reply = new_slice().call("CreateSliver", rspec=rspecs.request(["a"], inside=inside))
    assert "<gpu>" in reply["output"] and "mainframe" in reply["output"]
    assert Manifest(value(reply)[1]).nodes["a"].find("{*}gpu") is not None
