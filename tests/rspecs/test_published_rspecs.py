"""Published requests that nobody here wrote boot, and their links carry packets.

Their services stay off: the files name real hosts and hold real commands.
"""

import ipaddress
import itertools
import json
import re
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import pytest

from support import shared


def neighbours(report, lab):
    """Each node's `(device, address)` targets: a pair for any two members of a link and subnet."""
    ends = {
        (node["id"], interface["id"]): interface
        for node in lab["nodes"]
        for interface in node["interfaces"]
    }
    targets = defaultdict(list)
    for asked, built in zip(report["links"], lab["links"], strict=True):
        members = [
            (end[0], ends[end]) for end in zip(built["members"], asked["members"], strict=True)
        ]
        addressed = [
            (node, end["device"], ipaddress.ip_interface(end["address"]))
            for node, end in members
            if end["address"]
        ]
        for (node, device, own), (peer, _, theirs) in itertools.combinations(addressed, 2):
            # A file may give two members one address, and a ping to that would prove nothing.
            if own.network == theirs.network and own != theirs and node != peer:
                targets[node].append((device, theirs.ip))
    return targets


def unanswered_pings(user, lab, name, targets):
    """The addresses that do not answer on their own link. An answer shows both directions."""
    [port] = [node["port"] for node in lab["nodes"] if node["id"] == name]
    login = {"port": str(port), "username": user.name, "hostname": "localhost"}
    pings = [
        f"ping -qnc1 -i0.2 -w20 -I{device} {ip} >/dev/null || echo {ip} &" for device, ip in targets
    ]
    return user.ssh(login, " ".join([*pings, "wait"])).stdout.split()


@pytest.mark.timeout(1200)
def test_the_corpus_boots_and_every_link_carries_packets(new_site):
    files = sorted(shared("corpus/rspec/request").glob("*.xml"))
    assert len(files) == 120
    site = new_site(nodes=400).start()
    user, silent = site.user(), []

    def attempt(number, file):
        """The refusal, or how many pairs answered."""
        name = f"lab{number}"
        flags = ["--name", name, "--no-services", "--json", "--as", user.folder]
        up = site.run("up", file, *flags, status=None)
        if up.returncode:
            return up.stderr
        lab = json.loads(up.stdout)
        targets = neighbours(site.json("rspec", "check", file), lab)
        lost = {node: unanswered_pings(user, lab, node, pairs) for node, pairs in targets.items()}
        site.run("down", name, "--as", user.folder)
        silent.extend((file.name, node, peers) for node, peers in lost.items() if peers)
        return sum(map(len, targets.values()))

    with ThreadPoolExecutor(4) as pool:
        outcomes = dict(zip(files, pool.map(attempt, itertools.count(), files), strict=True))

    assert not silent
    refused = {file: said for file, said in outcomes.items() if isinstance(said, str)}
    assert len(files) - len(refused) >= 108, refused
    assert sum(pairs for file, pairs in outcomes.items() if file not in refused) > 600
    for file, said in refused.items():
        assert re.search(r"line \d+, column \d+, in <\w+>: the XML is not well formed", said), said
        with pytest.raises(ElementTree.ParseError):
            ElementTree.parse(file)


@pytest.mark.cluster
def test_a_published_request_is_spread_over_the_members_and_its_links_cross(driver, new_site):
    file = shared("corpus/rspec/request/v3-course-lab4-dynamic-routing.xml")
    site = new_site().start()
    user = site.user()
    lab = site.json("up", file, "--name", "lab", "--no-services", "--as", user.folder)

    instances = driver.nodes(site)
    assert sorted({it["location"] for it in instances}) == driver.members
    where = {_hostname(it): it["location"] for it in instances}
    ends = [{where[node.lower()] for node in link["members"]} for link in lab["links"]]
    assert any(len(members) > 1 for members in ends)
    targets = neighbours(site.json("rspec", "check", file), lab)
    assert sum(map(len, targets.values())) >= len(lab["links"])
    assert not [ip for node, to in targets.items() for ip in unanswered_pings(user, lab, node, to)]


def _hostname(instance):
    return re.search(r"lxc.uts.name = (\S+)", instance["config"]["raw.lxc"])[1].lower()
