"""Details of a request that are honoured or reported, and are never dropped in silence."""

import re

import pytest

from support import rspecs
from support.cm import on_sliver, redeem, resolve, start, update
from support.rspecs import request
from support.user import value

PORTS = "cd /sys/class/net; for it in eth*; do echo $it $(cat $it/address); done"
STAR = request("sab", {"y": "sb", "x": "sa"})
VLAN = '<link_shared_vlan xmlns="http://www.geni.net/resources/rspec/ext/shared-vlan/1" name="{}"/>'


def asking(rspec, interface, attributes):
    tag = f'<interface client_id="{interface}"'
    return rspec.replace(tag, f"{tag} {attributes}")


def ports(lab, node):
    return dict(line.split() for line in lab.ssh(node, PORTS).splitlines())


def saved(tmp_path, text):
    file = tmp_path / "request.xml"
    file.write_bytes(text if isinstance(text, bytes) else text.encode())
    return file


@pytest.mark.drivers
def test_an_interface_gets_the_device_and_mac_that_it_asks_for(new_slice):
    pinned = asking(STAR, "s:y", 'component_id="eth2" mac_address="02aa00000002"')
    lab = new_slice().create(pinned)
    before = ports(lab, "s")
    assert before.keys() == {"eth1", "eth2"} and before["eth2"] == "02:aa:00:00:00:02"
    lab.ssh("s", "ping -c1 -W5 -Ieth2 b && ping -c1 -W5 -Ieth1 a")
    shown = lab.manifest.nodes["s"].find("{*}interface").attrib
    assert shown["component_id"].endswith(":eth2") and shown["mac_address"] == "02aa00000002"

    # A manifest asks for what it shows. A copy gets the chosen MAC, but none that was generated.
    manifest = resolve(lab)["manifest"]
    copy = ports(new_slice().create(manifest), "s")
    assert copy["eth2"] == before["eth2"] and copy["eth1"] != before["eth1"]
    update(lab, manifest)
    assert ports(lab, "s") == before

    moved = request("sab", {"y": "sb", "x": "sa", "z": "sa"})
    moved = asking(moved, "s:y", 'component_id="eth7" mac_address="02aa00000007"')
    reply = on_sliver(lab, "UpdateSliver", rspec=asking(moved, "s:z", 'component_id="eth1"'))
    assert reply["output"].splitlines() == [
        'interface "s:y" exists, and stays eth2 (node "s")',
        'interface "s:y" exists, and keeps the MAC address 02aa00000002 (node "s")',
        'interface "s:z" cannot be eth1, which is in use (node "s")',
    ]
    redeem(lab, value(reply))
    start(lab)
    after = ports(lab, "s")
    assert after.pop("eth3") and after == before


def test_a_reservation_takes_the_devices_of_its_latest_request(new_slice):
    lab = new_slice()
    ticket = value(lab.call("GetTicket", rspec=STAR))
    pinned = asking(STAR, "s:x", 'component_id="eth1"')
    redeem(lab, value(lab.call("UpdateTicket", ticket=ticket, rspec=pinned)))
    interfaces = lab.manifest.nodes["s"].findall("{*}interface")
    devices = {it.get("client_id"): it.get("component_id").split(":")[-1] for it in interfaces}
    assert devices == {"s:x": "eth1", "s:y": "eth2"}


@pytest.mark.drivers
def test_a_new_interface_takes_a_removed_ones_device_in_a_second_update(new_slice):
    lab = new_slice().create(STAR)
    renamed = request("sab", {"z": "sb", "x": "sa"})
    renamed = asking(renamed, "s:z", 'component_id="eth1" mac_address="02aa00000001"')
    reply = on_sliver(lab, "UpdateSliver", rspec=renamed)
    assert reply["output"] == 'interface "s:z" cannot be eth1, which is in use (node "s")'
    value(lab.call("ReleaseTicket", ticket=value(reply)))

    update(lab, request("sab", {"x": "sa"}))
    update(lab, renamed)
    assert ports(lab, "s")["eth1"] == "02:aa:00:00:00:01"
    lab.ssh("s", "ping -c1 -W5 -Ieth1 b")


def test_a_strict_site_only_warns_of_a_device_or_a_mac(new_site):
    lab = new_site({"rspec.strict": True}).start().user().slice()
    rspec = asking(STAR, "s:y", 'component_id="eth0" mac_address="none"')
    reply = lab.call("CreateSliver", rspec=rspec)
    assert value(reply) and 'cannot be "eth0"' in reply["output"]
    assert 'cannot have the MAC address "none"' in reply["output"]
    lab.wait("ready")
    reply = on_sliver(lab, "UpdateSliver", rspec=asking(STAR, "s:y", 'component_id="eth7"'))
    assert value(reply) and "exists, and stays eth1" in reply["output"]


def test_a_mac_that_is_twice_on_a_segment_is_reported_once(site, new_slice, tmp_path):
    def warning(mac, link):
        return f'the MAC address {mac} is used more than once on link "{link}"'

    mac = "02aa00000001"
    links = {"la": "a", "lb": "b", "apart": "ac"}
    merged = request("abc", links, inside=dict.fromkeys(["la", "lb"], VLAN.format("campus")))
    for interface in ("a:la", "b:lb", "c:apart"):
        merged = asking(merged, interface, f'mac_address="{mac}"')
    offline = site.json("rspec", "check", saved(tmp_path, merged))["warnings"]
    online = new_slice().call("GetTicket", rspec=merged, tessera_adopt=True)["output"].splitlines()
    for said in (offline, online):
        assert [line for line in said if "MAC" in line] == [warning(mac, "la")]

    lab = new_slice().create(request("a", {"lan": "a"}))
    mac = lab.manifest.nodes["a"].find("{*}interface").get("mac_address")
    grown = asking(request("ab", {"lan": "ab"}), "b:lan", f'mac_address="{mac}"')
    assert on_sliver(lab, "UpdateSliver", rspec=grown)["output"] == warning(mac, "lan")


def test_no_generated_mac_equals_a_chosen_one(new_slice):
    probe = new_slice()
    last = max(map(int, re.findall(r"sliver\+(\d+)", value(probe.call("GetTicket", rspec=STAR)))))
    macs = [f"02{last + step:010x}" for step in range(1, 9)]
    links = {f"l{mac}": "ab" for mac in macs}
    rspec = request("ba", links)
    for mac in macs:
        rspec = asking(rspec, f"a:l{mac}", f'mac_address="{mac}"')
    given = re.findall(r'mac_address="(\w+)"', value(new_slice().call("GetTicket", rspec=rspec)))
    assert len(set(given)) == 16 and set(macs) < set(given)


def test_links_on_one_unlisted_vlan_are_one_private_segment(site, new_slice, tmp_path):
    vlans = {"la": "campus", "lc": "other", "lb": "campus"}
    inside = {link: VLAN.format(name) for link, name in vlans.items()}
    rspec = request("abc", {link: link[1] for link in vlans}, inside=inside)
    report = site.json("rspec", "check", saved(tmp_path, rspec))
    members = {link["id"]: link["members"] for link in report["links"]}
    assert members == {"la": ["a:la", "b:lb"], "lc": ["c:lc"]}
    assert report["warnings"][-1].endswith('link "lb" is private, and is part of link "la"')

    lab = new_slice().create(rspec, tessera_adopt=True)
    lab.ssh("a", "ping -c1 -W5 b")
    update(lab, resolve(lab)["manifest"])
    lab.ssh("b", "ping -c1 -W5 a")


def test_an_impossible_address_on_no_link_is_only_a_warning(new_slice):
    interface = '<interface client_id="a:0"><ip address="radio-net" type="ipv4"/></interface>'
    lab = new_slice()
    reply = lab.call("CreateSliver", rspec=request("a", inside={"a": interface}))
    assert 'ignored the address "radio-net" of "a:0" of node "a"' in reply["output"]
    assert "radio-net" not in value(reply)[1]
    lab.wait("ready")


def test_the_json_report_traces_each_member_to_its_node(site, tmp_path):
    nodes = "".join(f'<node virtual_id="{n}"><interface virtual_id="if0"/></node>' for n in "ab")
    ends = "".join(
        f'<interface_ref virtual_node_id="{n}" virtual_interface_id="if0"/>' for n in "ab"
    )
    rspec = f'<rspec>{nodes}<link virtual_id="l">{ends}</link></rspec>'
    [link] = site.json("rspec", "check", saved(tmp_path, rspec))["links"]
    assert link["members"] == ["if0", "if0"]
    assert link["ends"] == [{"node": node, "interface": "if0"} for node in "ab"]


def test_a_substitution_names_ten_nodes_and_counts_the_rest(site, tmp_path):
    nodes = "abcdefghijkl"
    rspec = request([*nodes, "z"], inside=dict.fromkeys(nodes, '<sliver_type name="raw-pc"/>'))
    [warning] = site.json("rspec", "check", saved(tmp_path, rspec))["warnings"]
    named = ", ".join(f'"{node}"' for node in nodes[:10])
    assert warning.endswith(f'using "default-vm" (nodes {named} and 2 more)')


@pytest.mark.parametrize(
    "content",
    [
        b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)),
        b"\xff\xd8\xff\xe0\0\x10JFIF\0" + bytes(range(255, 0, -1)),
        b"<!DOCTYPE html>\n<html><body><br><pre><rspec/></pre></body></html>",
        b'<?xml version="1.0"?><!DOCTYPE svg><svg/>',
        b"import geni.portal as portal\n",
    ],
    ids=["PNG", "JPEG", "web page", "other XML", "script"],
)
def test_another_kind_of_file_is_called_not_an_rspec(site, tmp_path, content):
    said = site.run("rspec", "check", saved(tmp_path, content), status=1).stderr
    assert "this is not an RSpec" in said


def test_a_capacity_that_could_mean_bytes_says_how_it_was_read(site, alice, new_slice):
    lab = new_slice().create(rspecs.PAIR)

    def set_capacity(rate):
        return site.run("link", lab.name, "ab", "--capacity", rate, "--as", alice.folder)

    done = set_capacity("10MB")
    assert '"10MB" is read as 10 Mbit/s' in done.stderr and "write 80mbit" in done.stderr
    assert "10 Mbit/s" in done.stdout
    assert set_capacity("10mbit").stderr == ""


def test_a_command_says_in_a_sentence_why_a_node_takes_no_login(site, alice, new_slice):
    lab = new_slice().create(rspecs.SINGLE)

    def refusal():
        return site.run("ssh", "--as", alice.folder, lab.name, "a", status=1).stderr

    value(lab.call("StopSliver"))
    lab.wait("notready")
    assert refusal().endswith("node a is not running\n")
    value(lab.call("Shutdown"))
    assert "node a is not running: shut down by " in refusal()
    value(lab.call("Shutdown", clear=True))
