"""What lasts through a crash or a reboot, what runs out, and what a failure looks like."""

import os
import signal
import socket
from datetime import UTC, datetime

import pytest

from support import eventually, rspecs
from support.cm import details, get_ticket, on_sliver, redeem, refused, resolve, start
from support.federation import in_seconds
from support.leftovers import Footprint, helpers
from support.user import User, value


def kill(processes):
    for process in processes:
        os.kill(process.pid, signal.SIGKILL)
    eventually(lambda: not any(process.alive for process in processes), "processes to end")


def wait_until(time):
    eventually(lambda: datetime.now(UTC) > datetime.fromisoformat(time), time)


def end_soon(lab):
    """Renews for as few seconds as a call takes to arrive on this machine."""
    for seconds in (3, 6, 12, 24):
        if lab.call("RenewSlice", expiration=(end := in_seconds(seconds)))["code"] == 0:
            return end
    pytest.fail("no renewal was granted")


@pytest.mark.parametrize("rootless", [False, True], ids=["as-is", "rootless"])
def test_nodes_outlive_a_killed_server_and_files_outlive_a_reboot(new_site, rootless):
    site = new_site(rootless=rootless).start()
    user = site.user()
    lab, promised = user.slice().create(rspecs.PAIR), user.slice()
    job = lab.ssh("a", "echo kept >file; nohup sleep 1000 >/dev/null 2>&1 & echo $!")
    footprint = Footprint(site, lab.manifest)
    ticket = get_ticket(promised, rspecs.SINGLE)

    site.kill()
    site.start()
    lab.wait("ready")
    lab.ssh("a", f"kill -0 {job} && ping -c1 -W5 b && sudo touch /run/boot")
    redeem(promised, ticket)

    site.kill()
    kill(helpers(site, "keeper"))
    eventually(lambda: not footprint.is_running, "the nodes to end")
    site.start()
    lab.wait("ready")
    assert lab.ssh("a", "test ! -e /run/boot && ping -c1 -W5 b >/dev/null && cat file") == "kept"
    assert details(promised) == {"a": ("stopped", "notready")}

    promised.delete()
    lab.delete()
    footprint.assert_gone()


def test_work_cut_short_by_a_crash_is_finished(new_site):
    site = new_site().start()
    lab = site.user().slice()
    _, manifest = value(lab.call("CreateSliver", rspec=rspecs.lan(10), keys=lab.keys))
    site.kill()
    site.start()
    lab.wait("ready")
    lab.manifest = rspecs.Manifest(manifest)
    lab.ssh("n1", "ping -c1 -W5 n10")

    footprint = Footprint(site, lab.manifest)
    value(lab.call("DeleteSlice"))
    site.kill()
    site.start()
    footprint.assert_gone()


def test_a_node_that_dies_comes_back(site, new_slice):
    lab = new_slice().create(rspecs.SINGLE)
    lab.ssh("a", "touch file; sudo touch /run/boot")
    everything = Footprint(site, lab.manifest).processes
    pids = {process.pid for process in everything}
    kill([one for one in everything if one.alive and one.parent not in pids])
    login = lab.manifest.login("a", "alice")
    check = "test -e file -a ! -e /run/boot"
    eventually(lambda: lab.user.ssh(login, check, status=None).returncode == 0, "a new boot")


def test_a_failure_gives_its_reason_and_mends(new_slice):
    lab = new_slice()
    redeem(lab, get_ticket(lab, rspecs.PAIR))
    port = lab.manifest.login("b", "alice")["port"]
    with socket.create_server(("127.0.0.1", int(port))):
        value(lab.call("StartSliver"))
        status = lab.wait("failed")
        assert port in status["details"][lab.manifest.sliver("b")]["error"]
        assert port in status["error"]
        eventually(lambda: details(lab)["a"] == ("started", "ready"), "the other node")
    eventually(lambda: lab.status()["status"] == "ready", "another try")
    lab.ssh("b", "ping -c1 -W5 a")


def test_slivers_run_out_whether_or_not_the_server_runs(new_site):
    site = new_site({"leases.min_seconds": 1, "capacity.nodes": 2}).start()
    user = site.user()
    first, second = (user.slice().create(rspecs.SINGLE) for _ in range(2))
    footprints = [Footprint(site, lab.manifest) for lab in (first, second)]

    end = end_soon(first)
    footprints[0].assert_gone()
    assert datetime.now(UTC) >= datetime.fromisoformat(end)
    assert refused(first.call("SliverStatus")) == 12

    end = end_soon(second)
    site.kill()
    wait_until(end)
    site.start()
    footprints[1].assert_gone()
    first.create(rspecs.PAIR)


def test_tickets_and_registrations_run_out(new_site):
    site = new_site({"capacity.nodes": 3, "leases.min_seconds": 1}).start()
    user = site.user()
    running, lab = user.slice().create(rspecs.SINGLE), user.slice()
    site.stop()
    site.configure({"leases.ticket_seconds": 2})
    site.start()

    ticket = get_ticket(lab, rspecs.SINGLE)
    update = value(on_sliver(running, "UpdateSliver", rspec=rspecs.PAIR))
    eventually(lambda: "ticket_urn" not in resolve(running), "the tickets to run out")
    assert refused(lab.call("RedeemTicket", ticket=ticket)) == 15
    assert refused(running.call("RedeemTicket", ticket=update)) == 15
    assert value(lab.call("ReleaseTicket", ticket=ticket)) == 0
    assert start(running)["details"].keys() == {running.manifest.sliver("a")}
    value(lab.call("CreateSliver", rspec=rspecs.PAIR))

    site.run("clearinghouse", "--out", site.home / "ch")
    ch = User(site, "ch", site.home / "ch")
    records = value(ch.cm.ListHistory(credential=value(ch.ch.GetCredential())))
    assert sum(bool(record["expired"]) for record in records) == 2

    brief = {"credential": user.credential, "type": "Slice", "hrn": "brief"}
    eventually(lambda: user.sa.Register(**brief, expiration=in_seconds(3))["code"] != 2, "a slice")
    eventually(lambda: user.sa.Remove(**brief)["code"] == 0, "the slice to be removable")
    assert refused(user.sa.Resolve(**brief)) == 12
