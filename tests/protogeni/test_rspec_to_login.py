"""An RSpec goes in over XML-RPC, and a network that can be logged in to comes out."""

import os
import re
import subprocess

import pytest

from support import EXAMPLES, eventually, rspecs, shared
from support.leftovers import Footprint, helpers


@pytest.mark.parametrize("rootless", [False, True], ids=["as-is", "rootless"])
def test_from_registration_to_deletion(new_site, rootless):
    site = new_site(rootless=rootless).start()
    lab = site.user("mira").slice().create(rspecs.PAIR)

    assert lab.ssh("a", "whoami; hostname; sudo id -u").split() == ["mira", "a", "0"]
    [address] = lab.manifest.addresses("b")
    assert "1 received" in lab.ssh("a", f"ping -c1 -W5 {address}")
    lab.ssh("b", "nohup sleep 1000 >/dev/null 2>&1 &")

    footprint = Footprint(site, lab.manifest)
    kinds = {"processes", "mounts", "namespaces", "ports", "folders"}
    if os.geteuid() == 0 and not rootless:
        kinds.add("cgroups")
    assert kinds <= footprint.left().keys()

    lab.delete()
    assert lab.call("SliverStatus")["code"] == 12
    footprint.assert_gone()


def test_a_deletion_spares_other_slices(site, new_slice):
    gone, kept = (new_slice().create(rspecs.PAIR) for _ in range(2))
    footprint = Footprint(site, gone.manifest)
    gone.delete()
    footprint.assert_gone()
    kept.ssh("a", "ping -c1 -W5 b")


def printed_nodes(output):
    """Each node's addresses and `ssh` line, from what `up` printed."""
    found = re.findall(r"^(\S+)(.*)\n  (ssh .*)$", output, re.MULTILINE)
    return {name: (re.findall(r"\d+\.\d+\.\d+\.\d+", rest), line) for name, rest, line in found}


def run_line(line, command):
    done = subprocess.run(
        f"{line} '{command}'", shell=True, input="", capture_output=True, text=True
    )
    assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done.stdout


def ping_all(addresses):
    return " && ".join(f"ping -c1 -W5 {address}" for address in addresses)


def test_one_command_builds_the_triangle_from_nothing(new_site):
    nodes = printed_nodes(new_site().run("up", EXAMPLES / "triangle.xml").stdout)

    assert [len(addresses) for addresses, _ in nodes.values()] == [2, 2, 2]
    everyone = [address for addresses, _ in nodes.values() for address in addresses]
    for name, (_, line) in nodes.items():
        assert run_line(line, f"hostname && {ping_all(everyone)}").split()[0] == name


def test_hosts_of_a_course_request_meet_through_its_router(new_site):
    request = shared("corpus/rspec/request/v3-course-four-hosts-one-router.xml")
    nodes = printed_nodes(new_site().run("up", request, "--no-services").stdout)

    hosts = [(addresses[0], line) for addresses, line in nodes.values() if len(addresses) == 1]
    assert (len(nodes), len(hosts)) == (5, 4)
    for _, line in hosts:
        assert "ttl=63" in run_line(line, ping_all(address for address, _ in hosts))


@pytest.mark.parametrize("rootless", [False, True], ids=["as-is", "rootless"])
def test_starting_many_nodes_leaves_no_worker_and_nothing_at_a_low_priority(new_site, rootless):
    site = new_site(rootless=rootless, prefix=["nice", "-n", "1"]).start()
    lab = site.user().slice().create(rspecs.lan(24))
    eventually(lambda: len(helpers(site, "spawner")) == 1, "the workers to end")

    lasting = [*helpers(site), *Footprint(site, lab.manifest).processes]
    usual = os.getpriority(os.PRIO_PROCESS, site.server.pid)
    assert {os.getpriority(os.PRIO_PROCESS, process.pid) for process in lasting} == {usual}
    # A worker mounts one node's files after another's, and none may see those of the last.
    roots = [process.read("mountinfo").count("/files/root,") for process in lasting]
    assert (roots.count(1), max(roots)) == (24, 1)
