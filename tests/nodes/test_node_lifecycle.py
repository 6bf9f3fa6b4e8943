"""A node's life, seen from inside, under either driver."""

import hashlib
import os
import subprocess

import pytest

from support import eventually, rspecs
from support.cm import Shell, get_ticket, redeem, start
from support.user import value

pytestmark = pytest.mark.drivers

JOB = "nohup sleep 1000 >/dev/null 2>&1 & echo $!"


@pytest.fixture(scope="module")
def lab(alice):
    made = alice.slice().create(rspecs.SINGLE)
    yield made
    made.delete()


def test_the_built_in_image_has_a_name_tools_and_room_in_usr(lab):
    assert lab.ssh("a", "hostname; ping -qc1 -W30 a >/dev/null; echo $?") == "a\n0"
    install = "echo 'echo mine' | sudo tee /usr/local/bin/mine; sudo chmod +x /usr/local/bin/mine"
    assert lab.ssh("a", f"({install}) >/dev/null; mine") == "mine"
    assert not os.path.exists("/usr/local/bin/mine")
    assert "Read-only" in lab.ssh("a", "sudo rm /.tessera/bin/guest 2>&1", status=1)


def test_much_data_crosses_both_ways_while_another_login_reads_nothing(lab, alice):
    login = lab.manifest.login("a", "alice")
    data = os.urandom(6 << 20)
    stalled = alice.ssh_command(login)
    with subprocess.Popen(
        [*stalled, "yes"], stdin=subprocess.DEVNULL, stdout=subprocess.PIPE
    ) as yes:
        assert yes.stdout.read(2) == b"y\n"
        echoed = subprocess.run([*stalled, "cat"], input=data, capture_output=True, timeout=200)
        yes.kill()
    assert hashlib.sha256(echoed.stdout).digest() == hashlib.sha256(data).digest()
    eventually(lambda: lab.ssh("a", "pgrep -cx yes", status=None) == "0", "the hang-up")


def test_a_login_works_again_after_root_kills_every_process(lab):
    lab.ssh("a", "sudo touch /run/same; sudo kill -KILL -1", status=None)
    check = "test -e /run/same && geni-get client_id"
    eventually(lambda: lab.ssh("a", check, status=None) == "a", "a login")


def test_a_stop_and_a_restart_keep_files_and_nothing_else(new_slice):
    lab = new_slice().create(rspecs.SINGLE)
    dirty, check = "sudo touch /run/boot", "test ! -e /run/boot && cat file /usr/local/file"
    lab.ssh("a", f"echo kept | sudo tee file /usr/local/file; {dirty}")
    value(lab.call("StopSliver"))
    lab.wait("notready")
    lab.ssh("a", "true", status=255)
    start(lab)
    assert lab.ssh("a", f"{check} && {dirty}") == "kept\nkept"
    value(lab.call("RestartSliver"))
    lab.wait("ready")
    assert lab.ssh("a", check) == "kept\nkept"


def test_a_node_that_powers_itself_off_boots_again(new_slice):
    lab = new_slice().create(rspecs.SINGLE)
    lab.ssh("a", "touch file; sudo touch /run/boot; sudo busybox poweroff -nf", status=None)
    check = "test -e file -a ! -e /run/boot && geni-get client_id"
    eventually(lambda: lab.ssh("a", check, status=None) == "a", "a new boot", 180)


def test_a_shutdown_freezes_processes_until_it_is_lifted(new_slice):
    lab = new_slice().create(rspecs.SINGLE)
    job = lab.ssh("a", JOB)
    with Shell(lab, "a") as shell:
        value(lab.call("Shutdown"))
        assert shell.process.wait(60) == 255
    lab.ssh("a", "true", status=255)
    value(lab.call("Shutdown", clear=True))
    lab.wait("ready")
    lab.ssh("a", f"kill -0 {job}")
    value(lab.call("Shutdown"))


def test_a_snapshot_of_a_node_that_never_ran_is_of_its_image(site, new_slice):
    lab = new_slice()
    redeem(lab, get_ticket(lab, rspecs.SINGLE))
    who = ["--as", lab.user.folder]
    site.run("snapshot", "take", lab.name, "a", "blank", *who)
    start(lab)
    lab.ssh("a", "touch file")
    site.run("snapshot", "revert", lab.name, "a", "blank", *who)
    lab.wait("ready")
    assert lab.ssh("a", "ls") == ""


def test_a_killed_server_finishes_a_boot_and_adopts_what_runs(new_site):
    site = new_site().start()
    user = site.user()
    old, new = user.slice().create(rspecs.SINGLE), user.slice()
    job = old.ssh("a", JOB)
    _, manifest = value(new.call("CreateSliver", rspec=rspecs.request("abc"), keys=new.keys))
    new.manifest = rspecs.Manifest(manifest)
    site.kill()
    site.start()
    for lab in (old, new):
        eventually(lambda lab=lab: lab.status()["status"] == "ready", "the nodes", 180)
    assert old.ssh("a", f"kill -0 {job} && geni-get client_id") == "a"
    assert new.ssh("c", "hostname") == "c"
