"""Starting, stopping and restarting, and the status that follows them."""

import os
import signal
import socket
import xmlrpc.client
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from resource import RLIMIT_NOFILE, getrlimit, setrlimit

import pytest

from support import eventually, rspecs
from support.cm import Shell, details, get_ticket, on_nodes, redeem, refused, start
from support.leftovers import Footprint, helpers
from support.user import value

UP, DOWN = ("started", "ready"), ("stopped", "notready")


def test_a_stop_ends_processes_and_links_and_keeps_files(site, new_slice):
    lab = new_slice().create(rspecs.PAIR)
    lab.ssh("a", "echo kept >file; sudo touch /run/boot")
    footprint = Footprint(site, lab.manifest)

    for _ in range(2):
        assert value(lab.call("StopSliver")) == 0
        assert lab.wait("notready")["state"] == "stopped"
    assert details(lab) == {"a": DOWN, "b": DOWN, "ab": DOWN}
    assert not footprint.is_running and not footprint.left().keys() & {"mounts", "namespaces"}
    lab.ssh("a", "true", status=255)

    start(lab)
    assert lab.ssh("a", "test ! -e /run/boot && ping -c1 -W5 b >/dev/null && cat file") == "kept"
    with Shell(lab, "a") as a:
        value(lab.call("StartSliver"))
        assert (lab.status()["status"], a.run("whoami")) == ("ready", "alice")


@pytest.mark.drivers
def test_listed_nodes_stop_while_links_stay(new_slice):
    lab = new_slice().create(rspecs.lan(3))
    with Shell(lab, "n1") as n1:
        value(on_nodes(lab, "StopSliver", "n2", member="component_urns"))
        eventually(lambda: details(lab)["n2"] == DOWN, "n2 to stop")
        assert details(lab) == {"n1": UP, "n2": DOWN, "n3": UP, "lan": UP}
        assert (lab.status()["state"], lab.status()["status"]) == ("mixed", "mixed")
        assert n1.run("ping -c1 -W5 n3 >/dev/null; echo $?") == "0"

        value(on_nodes(lab, "StartSliver", "n2"))
        assert lab.wait("ready")["state"] == "started"
        assert n1.run("ping -c1 -W5 n2 >/dev/null; echo $?") == "0"


def test_a_listed_node_can_be_started_first(new_slice):
    lab = new_slice()
    redeem(lab, get_ticket(lab, rspecs.lan(3)))
    value(on_nodes(lab, "StartSliver", "n1", "n2"))
    eventually(lambda: details(lab)["n1"] == details(lab)["n2"] == UP, "two nodes to start")
    assert details(lab)["n3"] == DOWN
    lab.ssh("n1", "ping -c1 -W5 n2")


@pytest.mark.drivers
def test_a_restart_boots_afresh(new_slice):
    lab = new_slice().create(rspecs.PAIR)
    for node in "ab":
        lab.ssh(node, "touch file; sudo touch /run/boot")

    value(on_nodes(lab, "RestartSliver", "a"))
    lab.wait("ready")
    lab.ssh("a", "test -e file -a ! -e /run/boot")
    lab.ssh("b", "test -e /run/boot && ping -c1 -W5 a")

    value(lab.call("RestartSliver"))
    assert lab.wait("ready")["state"] == "started"
    lab.ssh("b", "test -e file -a ! -e /run/boot && ping -c1 -W5 a")


def test_listed_slivers_must_exist_and_be_the_callers(new_slice, alice):
    lab, other = new_slice(), new_slice()
    for slice_ in (lab, other):
        redeem(slice_, get_ticket(slice_, rspecs.SINGLE))
    own, theirs = lab.manifest.sliver("a"), other.manifest.sliver("a")

    for method in ("StartSliver", "StopSliver", "RestartSliver"):
        call = getattr(alice.cm, method)
        lists = [[], [own, theirs], [theirs], [own, own + "99999"]]
        codes = [refused(call(sliver_urns=urns, credentials=[lab.credential])) for urns in lists]
        assert codes == [1, 1, 3, 12]
    assert details(lab) == details(other) == {"a": DOWN}


def test_a_poller_sees_changing_until_all_are_ready(new_slice):
    def poll(until):
        seen = []
        eventually(lambda: seen.append(lab.status()["status"]) or seen[-1] != "changing", until)
        assert seen[-1] == until, seen

    lab = new_slice()
    value(lab.call("CreateSliver", rspec=rspecs.lan(12)))
    poll("ready")
    for call, end in [("Restart", "ready"), ("Stop", "notready"), ("Start", "ready")]:
        value(lab.call(f"{call}Sliver"))
        poll(end)


def test_a_sites_first_nodes_all_boot_at_the_first_try(new_site):
    """What nodes share is made afresh for each first slice, while its nodes boot side by side."""
    site = new_site().start()
    lab = site.user().slice()
    for _ in range(5):
        lab.create(rspecs.lan(8)).delete()
    assert "a sliver failed" not in site.log.read_text()


@contextmanager
def boots_held_up(site):
    """Pauses the site's own spawner, which needs a running node to exist."""
    [spawner] = helpers(site, "spawner")
    os.kill(spawner.pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(spawner.pid, signal.SIGCONT)


def test_a_sliver_in_transition_is_busy(site, new_slice):
    new_slice().create(rspecs.SINGLE)
    lab = new_slice()
    with boots_held_up(site):
        value(lab.call("CreateSliver", rspec=rspecs.SINGLE))
        for call in ("StartSliver", "StopSliver", "RestartSliver"):
            assert refused(lab.call(call)) == 14
        assert details(lab) == {"a": ("started", "changing")}
    lab.wait("ready")


def test_a_wait_ends_on_its_timeout_or_a_deletion(new_slice):
    lab = new_slice()
    redeem(lab, get_ticket(lab, rspecs.SINGLE))
    assert value(lab.call("WaitForStatus", status="ready", timeout=50)) == lab.status()
    for members in ({}, {"status": "happy"}, {"status": "ready", "timeout": -1}):
        assert refused(lab.call("WaitForStatus", **members)) == 1

    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(lab.call, "WaitForStatus", status="ready", timeout=0)
        with pytest.raises(TimeoutError):
            waiting.result(0.3)
        lab.delete()
        assert refused(waiting.result()) == 12


def test_a_thousand_waiting_calls_hold_no_thread_each(site, alice, new_slice):
    setrlimit(RLIMIT_NOFILE, (getrlimit(RLIMIT_NOFILE)[1],) * 2)
    lab = new_slice()
    redeem(lab, get_ticket(lab, rspecs.SINGLE))
    members = {"slice_urn": lab.urn, "credentials": [lab.credential]}
    body = xmlrpc.client.dumps(
        ({**members, "status": "ready", "timeout": 600_000},), "WaitForStatus"
    )
    head = f"POST /protogeni/xmlrpc/cm HTTP/1.0\r\nContent-Length: {len(body)}\r\n\r\n"
    tasks = Path(f"/proc/{site.server.pid}/task")
    threads = len(list(tasks.iterdir()))

    with ExitStack() as stack:
        waiting = []
        for _ in range(1000):
            plain = socket.create_connection(("127.0.0.1", site.port))
            plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            stream = alice.context.wrap_socket(plain, server_hostname="localhost")
            stack.enter_context(stream).sendall((head + body).encode())
            waiting.append(stream)
        assert lab.status()["status"] == "notready"
        assert len(list(tasks.iterdir())) < threads + 100

        value(lab.call("StartSliver"))
        for stream in waiting:
            with stream.makefile("rb") as reply:
                (answer,), _ = xmlrpc.client.loads(reply.read().partition(b"\r\n\r\n")[2])
            assert value(answer)["status"] == "ready"
