"""What SIGTERM from the host does to nodes. `tests/run stock` also reboots a real machine."""

import os
import signal

from support import eventually
from support.leftovers import helpers, site_processes
from support.programs import SAVER


def in_node(site, script):
    return site.run("ssh", "triangle", "a", "--", script).stdout


def test_nodes_save_their_work_and_end_when_every_process_is_signalled(new_site):
    site = new_site().start()
    site.run("up", "triangle")
    in_node(site, SAVER)
    in_node(site, "setsid sh -c 'trap \"\" TERM; sleep 300' >/dev/null 2>&1 &")
    site.stop()
    running = site_processes(site)
    for process in running:
        if process.alive:
            os.kill(process.pid, signal.SIGTERM)
    eventually(lambda: not any(it.alive for it in running), "the nodes and the keeper to end")
    assert in_node(site, "cat work") == "saved\n"


def test_sigterm_from_a_node_or_to_the_keeper_alone_ends_no_node(new_site):
    site = new_site().start()
    site.run("up", "triangle")
    started = "cut -d' ' -f22 /proc/1/stat"
    before = in_node(site, f"sudo kill 1; {started}")
    [keeper] = helpers(site, "keeper")
    os.kill(keeper.pid, signal.SIGTERM)
    # The keeper gives its nodes 15 seconds to end, and must then go on.
    assert in_node(site, f"sleep 16; {started}; grep SigBlk /proc/self/status") == (
        f"{before}SigBlk:\t{0:016}\n"
    )
    assert keeper.alive
