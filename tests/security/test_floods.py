"""A flood on any listener pushes out only its own connections. It comes from a second address."""

import contextlib
import http.client
import resource
import select
import socket
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from support import eventually, nfs, rspecs
from support.callers import socket_headers
from support.site import Site
from support.volumes import Volume

NOISY, QUIET = "127.0.0.2", "127.0.0.1"
PLACES = 64
MIB = 1 << 20
# Run in a node. It returns once most of its logins are closed, and leaves its questions open.
FROM_INSIDE = """
import os, select, socket, time
logins, hangups = [socket.create_connection(("127.0.0.1", 22)) for _ in range(160)], select.poll()
for each in logins:
    hangups.register(each, select.POLLRDHUP)
while len(logins) - len(hangups.poll(0)) > 128:
    time.sleep(0.1)
questions = [socket.socket(socket.AF_UNIX) for _ in range(100)]
for each in questions:
    each.connect("/run/tessera/questions")
if not os.fork():
    os.closerange(0, 3)
    time.sleep(600)
"""


@pytest.fixture(scope="module")
def lab():
    """A site at which no time limit comes to the rescue."""
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    patient = {"server.header_seconds": 3600, "server.body_seconds": 3600}
    settings = {"server.max_connections": PLACES, "server.max_body_mib": 1, **patient}
    with contextlib.closing(Site(settings)) as site:
        site.web_port = site.spare_ports.pop()
        site.configure({"web.listen": f"127.0.0.1:{site.web_port}"})
        site.alice = site.start().user("alice")
        site.login = site.alice.slice().create(rspecs.SINGLE).manifest.login("a", "alice")
        yield site


class Flood(contextlib.ExitStack):
    """So many connections, each of which sends `opening` and then stalls."""

    def __init__(self, to, count, opening=b"", source=NOISY):
        super().__init__()
        self.sockets = [self.enter_context(dial(to, source)) for _ in range(count)]
        for each in self.sockets:
            with contextlib.suppress(ConnectionError):
                each.sendall(opening)

    def wait_until_down_to(self, count):
        hangups = select.poll()
        for each in self.sockets:
            hangups.register(each, select.POLLRDHUP)
        eventually(lambda: len(self.sockets) - len(hangups.poll(0)) <= count, "a smaller flood")


def dial(to, source=QUIET):
    if isinstance(to, int):
        return socket.create_connection((QUIET, to), timeout=100, source_address=(source, 0))
    local = socket.socket(socket.AF_UNIX)
    local.connect(str(to))
    return local


def keep_open(user):
    link = http.client.HTTPSConnection("localhost", user.site.port, context=user.context)
    return contextlib.closing(link)


def status(link):
    link.request("GET", "/tessera/v1/site")
    with link.getresponse() as reply:
        return reply.read() and reply.status


def upload(length, sent):
    head = f"POST /volumes HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n"
    return head.encode() + b" " * sent


@pytest.mark.parametrize(
    ("port", "opening"),
    [("port", b""), ("port", b"\x16\x03\x01"), ("web_port", b"GET /"), ("web_port", upload(9, 1))],
    ids=["silent", "handshaking", "heading", "sending"],
)
def test_slow_senders_displace_nobody_else(lab, port, opening):
    with keep_open(lab.alice) as link:
        assert status(link) == 200
        with Flood(getattr(lab, port), 4 * PLACES, opening) as flood:
            flood.wait_until_down_to(PLACES)
            assert status(link) == 200
            assert lab.alice.http("GET", "/tessera/v1/site").status == 200


@pytest.mark.parametrize("opening", [b"", upload(9, 1)], ids=["silent", "sending"])
def test_a_neighbour_behind_the_same_address_still_gets_in(lab, opening):
    with Flood(lab.web_port, 4 * PLACES, opening, source=QUIET) as flood:
        flood.wait_until_down_to(PLACES)
        assert lab.alice.http("GET", "/tessera/v1/site").status == 200


def test_bodies_share_a_budget_that_a_class_fits_in(lab):
    def send_largest(_):
        return lab.alice.http("POST", "/tessera/v1/tokens", b"{}".ljust(MIB)).status

    with ThreadPoolExecutor(30) as pupils:
        assert set(pupils.map(send_largest, range(30))) == {200}
    with Flood(lab.web_port, 48, upload(MIB, MIB - 1)) as flood:
        flood.wait_until_down_to(32)
        assert send_largest(0) == 200
        told = select.poll()
        for each in flood.sockets:
            told.register(each, select.POLLIN)
        refused = next(it for it in flood.sockets if it.fileno() == told.poll()[0][0])
        assert refused.recv(4096).startswith(b"HTTP/1.1 429")


def test_the_control_socket_still_takes_commands(lab):
    with Flood(lab.data / "control.sock", 1100) as flood:
        flood.wait_until_down_to(1024)
        assert "alice" in lab.run("user", "list").stdout


def test_logins_get_past_a_flood_on_a_nodes_port_and_the_jump_port(lab):
    with Flood(int(lab.login["port"]), 2100) as first:
        first.wait_until_down_to(2048)
        with Flood(lab.jump_port, 2100) as second:
            second.wait_until_down_to(2048)
            first.wait_until_down_to(0)
            assert lab.alice.ssh(lab.login, "echo in").stdout == "in\n"


def test_a_flood_inside_a_node_holds_up_no_login_and_no_other_slice(lab):
    noisy, quiet = (lab.alice.slice().create(rspecs.SINGLE) for _ in range(2))
    noisy.ssh("a", "python3 -", input=FROM_INSIDE)
    assert quiet.ssh("a", "geni-get client_id") == "a"
    assert noisy.ssh("a", "pgrep -c python3") == "1"
    noisy.delete()
    quiet.delete()


def test_each_user_has_their_own_count_of_the_consoles_sockets(lab):
    def open_sockets(user, count):
        headers = socket_headers(user.http("POST", "/console/session", {}).json)
        for _ in range(count):
            link = http.client.HTTPConnection(QUIET, lab.web_port)
            held.callback(link.close)
            link.request("GET", "/console/news", headers=headers)
            yield held.enter_context(link.getresponse()).status

    with contextlib.ExitStack() as held:
        assert list(open_sockets(lab.user(), 65)) == [101] * 64 + [429]
        assert list(open_sockets(lab.alice, 1)) == [101]


def test_little_can_be_sent_before_a_login(lab):
    padding = struct.pack(">IBBI", 32_764, 6, 2, 32_752).ljust(32_768, b"\0")  # SSH_MSG_IGNORE
    with dial(lab.jump_port) as stream:
        stream.sendall(b"SSH-2.0-test\r\n" + padding * 8)
        assert stream.recv(15) == b"SSH-2.0-Tessera"
        with pytest.raises(ConnectionError):
            for _ in range(2000):
                stream.sendall(padding)


def test_thirty_two_keys_can_be_tried_and_no_more(lab, tmp_path):
    wrong = [tmp_path / str(number) for number in range(32)]
    for key in wrong:
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
    _, *rest = lab.alice.ssh_command(lab.login)
    for before, outcome in [(wrong[:31], 0), (wrong, 255)]:
        argv = ["ssh", *(f"-i{key}" for key in before), *rest, "true"]
        assert subprocess.run(argv, capture_output=True, timeout=200).returncode == outcome


def test_strangers_displace_no_nfs_client(lab):
    volume = Volume(lab.alice)
    with contextlib.closing(nfs.Client(lab.nfs_port)) as mounted:
        assert mounted.mount(volume.export)
        with Flood(lab.nfs_port, 1000, source=QUIET) as flood:
            with contextlib.closing(nfs.Client(lab.nfs_port)) as newcomer:
                assert newcomer.mount(volume.export)
            flood.wait_until_down_to(128)
            assert mounted.mount(volume.export)
