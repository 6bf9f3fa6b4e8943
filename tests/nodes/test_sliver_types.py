"""Packages as sliver types, and what is given for the names of other testbeds."""

import json
import signal
from xml.etree import ElementTree

import pytest

from support import needs_root, rspecs
from support.papi import add_package, uuid_of
from support.swap import swap_limit
from support.user import value

XEN = '<xen xmlns="http://www.protogeni.net/resources/rspec/ext/emulab/1" {}/>'


@pytest.fixture(scope="module")
def admin(site):
    return site.user(None, "--admin")


def kind(name, inside=""):
    return f'<sliver_type name="{name}">{inside}</sliver_type>'


def asking(**nodes):
    return rspecs.request(nodes, inside=nodes)


def advertised(user):
    """Each sliver type, with how many images it takes."""
    text = value(user.cm.DiscoverResources(credentials=[user.credential], rspec_version="3"))
    kinds = ElementTree.fromstring(text).findall("{*}node/{*}sliver_type")
    return {kind.get("name"): len(kind.findall("{*}disk_image")) for kind in kinds}


def granted(lab):
    return {
        name: node.find("{*}sliver_type").get("name") for name, node in lab.manifest.nodes.items()
    }


def memory_mib(lab, node):
    """A node's /dev/shm is a quarter of its memory."""
    return 4 * int(lab.ssh(node, "df -m --output=size /dev/shm").split()[1])


def test_the_advertisement_has_the_active_packages_that_one_may_use(alice, bob, admin):
    hers = add_package(admin, owner_uuids=[uuid_of(alice)])["name"]
    retired = add_package(admin, active=False)["name"]
    for_alice, for_bob = advertised(alice), advertised(bob)
    assert next(iter(for_bob)) == "default-vm"
    assert {"tiny", "small", "medium", "large"} <= for_bob.keys()
    assert hers in for_alice and hers not in for_bob
    assert retired not in for_alice


def test_another_users_package_is_a_name_like_any_unknown_one(alice, bob, admin, new_slice):
    hers = add_package(admin, owner_uuids=[uuid_of(alice)])["name"]
    reply = new_slice(bob).call("GetTicket", rspec=asking(a=kind(hers)))
    assert f'sliver type "{hers}" is not offered here: using "default-vm"' in reply["output"]
    assert new_slice(alice).call("GetTicket", rspec=asking(a=kind(hers)))["output"] == ""


def test_a_package_must_be_for_the_images_system(alice, admin, new_slice):
    linux, windows = (add_package(admin, os=os)["name"] for os in ("linux", "windows"))
    offered = advertised(alice)
    assert offered[linux] > 0 and offered[windows] == 0
    lab = new_slice()
    refused = lab.call("GetTicket", rspec=asking(a=kind(windows)))
    assert refused["code"] == 1 and 'operating system "windows"' in refused["output"]
    value(lab.call("GetTicket", rspec=asking(a=kind(linux))))


def test_the_newest_active_version_is_given_and_then_kept(admin, new_slice):
    newest = add_package(admin, version="1.10.0", max_physical_memory=200)
    name = newest["name"]
    add_package(admin, name=name, version="1.9.0", max_physical_memory=100)
    add_package(admin, name=name, version="1.10.0-rc1", max_physical_memory=160)
    add_package(admin, name=name, version="2.0.0", max_physical_memory=240, active=False)
    request = asking(a=kind(name))
    lab = new_slice().create(request)
    assert (granted(lab), memory_mib(lab, "a")) == ({"a": name}, 200)
    first_process = lab.ssh("a", "cut -d' ' -f22 /proc/1/stat")

    path = f"/packages/{newest['uuid']}"
    assert admin.http("PUT", path, {"active": False}).status == 200
    assert memory_mib(new_slice().create(request), "a") == 160
    assert admin.http("DELETE", f"{path}?force=true").status == 204
    top = value(lab.user.cm.Resolve(urn=lab.urn, credentials=[lab.credential]))["sliver_urn"]
    ticket = value(lab.call("UpdateSliver", sliver_urn=top, rspec=request))
    value(lab.call("RedeemTicket", ticket=ticket, keys=lab.keys))
    lab.wait("ready")
    assert memory_mib(lab, "a") == 200
    assert lab.ssh("a", "cut -d' ' -f22 /proc/1/stat") == first_process


@needs_root
def test_a_node_has_the_limits_of_its_package(admin, new_slice):
    size = {"max_physical_memory": 96, "max_swap": 128, "cpu_cap": 20, "max_lwps": 250}
    name = add_package(admin, quota=1024, **size)["name"]
    lab = new_slice().create(asking(a=kind(name), usual=""))

    take = "dd if=/dev/zero of=/dev/null bs={}M count=1 status=none; echo $?"
    assert lab.ssh("a", take.format(160)) == str(128 + signal.SIGKILL)
    assert lab.ssh("a", take.format(32)) == lab.ssh("usual", take.format(160)) == "0"

    timed = "TIMEFORMAT='%R %U %S'; time (timeout 2 sh -c 'while :; do :; done'; true)"
    real, user, system = map(float, lab.ssh("a", f"({timed}) 2>&1").split())
    assert 0 < user + system < 0.2 * real + 0.1

    assert "quota exceeded" in lab.ssh("a", "fallocate -l 1100M big 2>&1", status=1)
    lab.ssh("a", "rm -f big && fallocate -l 900M big && rm big")

    assert swap_limit(lab, "a") == (128 - 96) << 20

    spawn = "i=0; while [ $i -lt 300 ]; do sleep 600 >/dev/null 2>&1 & i=$((i+1)); echo $i; done"
    started = lab.ssh("a", f"sh -c '{spawn}'", status=2).split()
    assert 230 < len(started) < 250


def test_tables_map_foreign_names_and_the_offline_check_agrees(new_site):
    site = new_site(
        {
            'substitute.sliver_types."RAW*"': "big",
            'substitute.sliver_types."*"': "tiny",
            "substitute.hardware_types.d430": "large",
            "nodes.max_memory_mib": 300,
        }
    ).start()
    user = site.user(None, "--admin")
    add_package(user, name="big")
    request = asking(
        unsaid="",
        usual=kind("default-vm"),
        ours=kind("big"),
        pattern=kind("raw-pc"),
        built_in=kind("XOMedium"),
        hardware=kind("raw-pc") + '<hardware_type name="d430"/>',
        xen=kind("emulab-xen", XEN.format('ram="9999"')),
    ).replace('client_id="ours"', 'client_id="ours" component_id="pc3"')
    lab = user.slice()
    reply = lab.call("CreateSliver", rspec=request, keys=lab.keys)
    lab.manifest = rspecs.Manifest(value(reply)[1])
    given = ["default-vm", "default-vm", "big", "big", "medium", "large", "tiny"]
    assert list(granted(lab).values()) == given
    lab.wait("ready")
    assert memory_mib(lab, "xen") == 300

    (site.home / "lab.xml").write_text(request)
    warnings = json.loads(site.run("rspec", "check", "lab.xml", "--json").stdout)["warnings"]
    assert warnings == [
        'a node with 9999 MiB of memory is not offered here: using 300 (node "xen")',
        'hardware type "d430" is not offered here: using "large" (node "hardware")',
        'machine "pc3" is not offered here: using "local" (node "ours")',
        'sliver type "XOMedium" is not offered here: using "medium" (node "built_in")',
        'sliver type "emulab-xen" is not offered here: using "tiny" (node "xen")',
        'sliver type "raw-pc" is not offered here: using "big" (node "pattern")',
        'sliver type "raw-pc" is not offered here: using "large" (node "hardware")',
    ]
    assert reply["output"].splitlines() == warnings

    site.stop()
    site.configure({"rspec.strict": True})
    offline = site.run("rspec", "check", "lab.xml", status=1).stderr
    site.start()
    refused = user.slice().call("GetTicket", rspec=request)
    reason = refused["output"].partition(" (request ")[0]
    assert refused["code"] == 1 and "strict" in reason and reason in offline
    value(user.slice().call("GetTicket", rspec=asking(a=kind("small", XEN.format('ram="256"')))))
