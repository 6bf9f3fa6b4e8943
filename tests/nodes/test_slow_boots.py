"""What waits for a node that is slow to boot, and what does not."""

import contextlib
import os
from pathlib import Path

import pytest

from support import eventually, rspecs
from support.cm import details
from support.leftovers import site_processes
from support.user import value

SERVICE = '<services><execute shell="sh" command="{}"/></services>'
PING = SERVICE.format("ping -c1 -W1 b; echo $? | sudo tee /run/ping")


@contextlib.contextmanager
def restart_and_stall(site, lab, node):
    """Restarts the slice, and holds one node in the middle of its boot until the block ends.

    A boot reads /etc/hosts, so it waits for as long as that is a pipe with a silent writer.
    """
    lab.ssh(node, "sudo sh -c 'rm /etc/hosts; mkfifo /etc/hosts'")
    value(lab.call("RestartSliver"))

    def open_pipe():
        for process in site_processes(site):
            hosts = Path(f"/proc/{process.pid}/root/etc/hosts")
            # Without a reader, which is the booting node, the pipe refuses to open.
            with contextlib.suppress(OSError):
                if hosts.is_fifo():
                    writer = os.open(hosts, os.O_WRONLY | os.O_NONBLOCK)
                    hosts.unlink()
                    return writer
        return None

    writer = eventually(open_pipe, "the boot to reach the pipe")
    try:
        yield
    finally:
        os.close(writer)


def statuses(lab):
    return {name: status for name, (_, status) in details(lab).items()}


@pytest.mark.parametrize("rootless", [False, True], ids=["as-is", "rootless"])
def test_a_shutdown_in_the_middle_of_a_boot_ends_it_and_fails_no_node(new_site, rootless):
    site = new_site(rootless=rootless).start()
    lab = site.user().slice().create(rspecs.PAIR)
    notices = site.warnings()
    with restart_and_stall(site, lab, "b"):
        value(lab.call("Shutdown"))
        eventually(lambda: "changing" not in statuses(lab).values(), "the shutdown to settle")
        assert "failed" not in statuses(lab).values()
    value(lab.call("Shutdown", clear=True))
    lab.wait("ready")
    lab.ssh("a", "ping -c1 -W30 b")
    # A boot that had been waited for would have been logged as slow, and then as failed.
    assert site.warnings() == notices


def test_services_wait_for_a_neighbour_whose_boot_is_late_but_logins_do_not(site, new_slice):
    lab = new_slice().create(rspecs.request("ab", {"ab": "ab"}, inside={"a": PING}))
    result = "cat /run/ping"
    with restart_and_stall(site, lab, "b"):
        eventually(lambda: statuses(lab)["a"] == "ready", "the pass to go on without b")
        assert statuses(lab)["b"] == "changing"
        assert lab.ssh("a", "sleep 2; ls /run/ping || echo waiting") == "waiting"
    assert eventually(lambda: lab.ssh("a", result, status=None), "the service") == "0"
