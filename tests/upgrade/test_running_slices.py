"""The released server leaves slices running, and this one adopts them on the same data folder.

The nodes' agents, the link relay and the other helper processes are then still the released
binary's. Each test has an upgrade of its own, so it is the first to use them in its way, and each
ends by destroying the site, which must leave nothing.
"""

import shlex
from xml.sax.saxutils import quoteattr

import pytest

from support import BINARY, eventually, needs_root, rspecs
from support.cm import update
from support.host_check import HostCheck
from support.isolated_network import FETCH, HOST, PUBLIC, isolated_host
from support.machines import pinned
from support.shaped_links import pair, round_trips, shaping, throughput
from support.user import value
from support.volumes import Volume, mount

pytestmark = pytest.mark.drivers

# `conftest.py` leaves out `plain` and `rootless` on a cluster.
MODES = {
    "as-is": {},
    "plain": {"settings": {"storage.quotas": False}},
    "rootless": {"rootless": True},
}
# Node `a` has a link to each other node, so a node's name also selects a link.
LINKS = {"slow": ["a", "b"], "lossy": ["a", "c"], "direct": ["a", "d"]}
COUNT_BOOTS = f'<services><execute shell="sh" command={quoteattr("echo x >>boots")}/></services>'
# One TCP connection, which carries each line written to a named pipe into a file at the far end.
RECEIVER = """
import socket
for line in socket.create_server(("", 7000)).accept()[0].makefile():
    print(line, end="", flush=True)
"""
SENDER = """
import socket
stream = socket.create_connection(("b", 7000))
for line in open("/tmp/pipe", "rb+", buffering=0):
    stream.sendall(line)
"""


class Upgrade:
    """A site with the slices `lab` and `stored`, made by the released binary."""

    def __init__(self, driver, site):
        self.driver, self.site = driver, site
        self.host_check = HostCheck(site) if driver.name == "local" else None
        self.user = site.user("alice", "--admin")
        self.token = self.user.http("POST", "/tessera/v1/tokens", {}).json["token"]
        self._make_lab()
        self._make_stored()
        self.processes = self.node_processes()
        self.check_host()

    def replace_server(self, kill):
        self.site.install(BINARY)
        if kill:
            self.site.kill()
        else:
            self.site.run("stop")
            assert self.site.server.wait(60) == 0
        self.site.start()
        for lab in (self.lab, self.stored):
            # On a cluster, nodes count as changing until the server has connected to them again.
            lab.wait("ready")

    def request(self, links=LINKS):
        inside = {
            "a": COUNT_BOOTS,
            "slow": shaping(capacity=1000, latency=25),
            "lossy": shaping(packet_loss=0.3),
        }
        request = rspecs.request(sorted(set().union(*links.values())), links, inside=inside)
        return pinned(request, a="m1", b="m2") if self.driver.name == "lxd" else request

    def command(self, *args):
        return self.site.run(*args, "--as", self.user.folder).stdout

    def node_processes(self):
        """The id and start time of each node's init and of its background job."""
        show = "cut -d' ' -f1,22 /proc/1/stat /proc/$(cat /tmp/job)/stat"
        return {node: self.lab.ssh(node, show) for node in "abcd"}

    def send(self, word):
        """Sends a word over the TCP connection from `a` to `b`, and waits for it to arrive."""
        self.lab.ssh("a", f"timeout 60 sh -c 'echo {word} >/tmp/pipe'")
        eventually(lambda: word in self.lab.ssh("b", "cat /tmp/received"), f"{word} to arrive")

    def check_host(self):
        """The host has just what the records say, and no node has rebooted unasked."""
        if self.host_check:
            self.host_check.wait_until_consistent()

    def destroy(self):
        self.check_host()
        self.volume.delete(force=True)
        self.site.stop()
        self.site.run("stop", "--destroy")
        if self.host_check:
            self.host_check.assert_nothing_is_left()
        else:
            assert f"/1.0/projects/{self.site.project}" not in self.driver.engine.get("/projects")

    def _make_lab(self):
        self.lab = lab = self.user.slice("lab").create(self.request())
        for node in lab.manifest.nodes:
            lab.ssh(node, "nohup sleep 3600 >/dev/null 2>&1 & echo $! >/tmp/job")
        lab.ssh("b", f"nohup python3 -c {shlex.quote(RECEIVER)} >/tmp/received 2>&1 &")
        eventually(lambda: ":7000" in lab.ssh("b", "ss -ltn"), "the receiver")
        lab.ssh("a", f"mkfifo /tmp/pipe; nohup python3 -c {shlex.quote(SENDER)} >/dev/null 2>&1 &")
        self.send("before")
        eventually(lambda: lab.ssh("a", "cat boots", status=None), "the start-up service")

    def _make_stored(self):
        """Also has links that were changed after they were made, which only the store knows."""
        self.volume = Volume(self.user, name="data")
        links = {"changed": "ab", "off": "ac"}
        request = rspecs.request("abc", links, inside={"a": mount("data", "/data")})
        self.stored = self.user.slice("stored").create(request)
        self.stored.ssh("a", "echo shared >/data/file; echo first >note")
        self.command("snapshot", "take", "stored", "a", "old")
        self.stored.ssh("a", "echo second >note")
        self.command("link", "stored", "changed", "--latency", "30ms")
        self.command("link", "stored", "off", "down")
        self.listings = [self.site.json("link", name) for name in ("lab", "stored")]


@pytest.fixture(params=MODES)
def upgraded(request, driver, new_site, released):
    site = new_site(**MODES[request.param]).install(released).start()
    upgrade = Upgrade(driver, site)
    # One mode covers a released server that crashed, and so left a journal to replay.
    upgrade.replace_server(kill=request.param == "plain")
    yield upgrade
    upgrade.destroy()


def test_nodes_keep_their_processes_and_connections(upgraded):
    site, lab = upgraded.site, upgraded.lab
    assert upgraded.node_processes() == upgraded.processes
    upgraded.send("after")

    # The next server reads whatever the first new one has written.
    site.kill()
    site.start()
    lab.wait("ready")
    assert upgraded.node_processes() == upgraded.processes
    upgraded.send("again")
    assert lab.ssh("a", "cat boots") == "x", "a start-up service ran twice"


def test_links_are_still_shaped(upgraded):
    lab, stored = upgraded.lab, upgraded.stored
    for name, released in zip(("lab", "stored"), upgraded.listings, strict=True):
        added = {"status": "ready", "error": None}
        assert upgraded.site.json("link", name) == [{**link, **added} for link in released]
    assert min(round_trips(lab, "a", "b")) >= 50
    assert 0 < throughput(lab, "a", "b") < 3
    # About half are answered. ARP is lost too, which can cost a whole round.
    eventually(lambda: 0 < len(round_trips(lab, "a", "c", 100)) < 90, "some pings to be lost")
    assert round_trips(lab, "a", "d")
    assert min(round_trips(stored, "a", "b")) >= 60
    assert "NO-CARRIER" in stored.ssh("c", "ip link show eth1")


def test_links_can_be_changed_and_captured(upgraded):
    lab, command = upgraded.lab, upgraded.command
    command("link", "lab", "slow", "--latency", "60ms")
    assert min(round_trips(lab, "a", "b")) >= 120
    command("link", "lab", "slow", "--latency", "0", "--capacity", "0")
    assert throughput(lab, "a", "b", "-n 4M") > 3
    command("link", "lab", "lossy", "--loss", "0")
    eventually(lambda: len(round_trips(lab, "a", "c", 50)) == 50, "every ping to be answered")
    command("link", "lab", "direct", "--loss", "100%")
    assert not round_trips(lab, "a", "d", 2, "-i 0.01 -W 0.3")
    command("link", "stored", "off", "up")
    assert round_trips(upgraded.stored, "a", "c", 1)

    lab.ssh("a", "nohup ping -c 600 -i 0.2 b >/dev/null 2>&1 &")
    capture = upgraded.site.home / "slow.pcap"
    command("capture", "lab", "slow", "-c", "2", "-w", capture)
    assert capture.stat().st_size > 24 + 2 * 16
    upgraded.send("after")
    assert upgraded.node_processes() == upgraded.processes


def test_logins_sudo_and_credentials_work(upgraded):
    lab, user, home = upgraded.lab, upgraded.user, upgraded.site.home
    assert lab.ssh("a", "whoami; sudo whoami; geni-get client_id").split() == ["alice", "root", "a"]
    hop = ["ssh", "lab", "a", "-A", "--as", user.folder, "--", "hostname; ssh d hostname"]
    assert upgraded.site.run(*hop).stdout.split() == ["a", "d"]
    (home / "sent").write_text("copied")
    upgraded.command("cp", "lab", home / "sent", "d:sent")
    assert lab.ssh("d", "cat sent") == "copied"
    for secret in (user.password, upgraded.token):
        assert user.http("GET", "/tessera/v1/slices/lab", auth=secret).status == 200


def test_a_volume_and_a_snapshot_keep_their_files(upgraded):
    stored, command = upgraded.stored, upgraded.command
    assert stored.ssh("a", "echo more >>/data/file; cat note") == "second"
    if upgraded.driver.name == "local":
        assert upgraded.volume.cat("file") == b"shared\nmore\n"
    command("snapshot", "take", "stored", "a", "new")
    for snapshot, note in [("old", "first"), ("new", "second")]:
        command("snapshot", "revert", "stored", "a", snapshot)
        stored.wait("ready")
        assert stored.ssh("a", "cat note /data/file").split() == [note, "shared", "more"]
    assert min(round_trips(stored, "a", "b")) >= 60


def test_slices_can_be_started_updated_restarted_and_deleted(upgraded):
    lab = upgraded.lab
    new = upgraded.user.slice().create(pair(shaping(latency=10)))
    assert min(round_trips(new, "a", "b")) >= 20
    assert new.ssh("a", "sudo whoami") == "root"

    update(lab, upgraded.request({**LINKS, "added": ["a", "e"]}))
    assert round_trips(lab, "a", "e")
    assert upgraded.node_processes() == upgraded.processes

    value(lab.call("RestartSliver"))
    lab.wait("ready")
    eventually(lambda: lab.ssh("a", "cat boots").split() == ["x", "x"], "the start-up service")
    assert min(round_trips(lab, "a", "b")) >= 50

    lab.delete()
    assert min(round_trips(new, "a", "b")) >= 20


@pytest.fixture
def host(tmp_path):
    with isolated_host(tmp_path) as prefix:
        yield prefix


@needs_root
@pytest.mark.parametrize("rootless", [False, True])
def test_egress_stays_with_the_slice_that_had_it(host, new_site, released, rootless):
    site = new_site(prefix=host, rootless=rootless, nodes=10).install(released).start()
    single = site.home / "single.xml"
    single.write_text(rspecs.SINGLE)
    site.run("up", single, "--name", "open", "--egress")
    site.run("up", single, "--name", "closed")

    def fetch(lab, address):
        return site.run("ssh", lab, "a", "--", "python3", "-c", FETCH, address).stdout.strip()

    assert fetch("open", "www.example.test") == f"this is {PUBLIC}"
    site.run("ssh", "open", "a", "--", "sudo touch /run/same-boot")
    site.stop()
    site.install(BINARY).start()
    eventually(lambda: fetch("open", "www.example.test") == f"this is {PUBLIC}", "egress")
    site.run("ssh", "open", "a", "--", "test -e /run/same-boot")
    assert "No route to host" in fetch("open", HOST)
    assert "Network is unreachable" in fetch("closed", PUBLIC)
