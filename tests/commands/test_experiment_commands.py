"""`cp`, `logs`, `inventory`, `renew` and `ssh -A`, from a machine that has only a user's folder."""

import itertools
import json
import os
import shutil
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from support import eventually, rspecs

_numbers = itertools.count(1)


class Laptop:
    """Has no site of its own, and keeps the user's folder under an awkward name."""

    def __init__(self, site, user, home):
        self.site, self.home, self.slice = site, home, f"far-{next(_numbers)}"
        self.folder = shutil.copytree(user.folder, home / "alice's folder")

    def run(self, command, *args, **options):
        words = ["--data", self.home / "none", command, "--as", self.folder, *args]
        return self.site.run(*words, cwd=self.home, **options)

    def up(self, rspec, *flags):
        (self.home / "lab.xml").write_text(rspec)
        return self.run("up", "lab.xml", "--name", self.slice, *flags)

    def ssh(self, node, command, *flags):
        return self.run("ssh", *flags, self.slice, node, "--", command).stdout.strip()


@pytest.fixture
def laptop(site, alice, tmp_path):
    laptop = Laptop(site, alice, tmp_path)
    yield laptop
    laptop.run("down", laptop.slice)
    assert not (tmp_path / "none" / "control.sock").exists()


def test_cp_carries_folders_in_across_and_out(laptop):
    laptop.up(rspecs.PAIR)
    folder = laptop.home / "my a+b 100%"
    (folder / "deep").mkdir(parents=True)
    (folder / "deep" / "données").write_bytes(data := os.urandom(300_000))
    (folder / "run").write_text("#!/bin/sh\necho ran\n")
    (folder / "run").chmod(0o755)

    laptop.run("cp", laptop.slice, folder.name, "a:")
    assert laptop.ssh("a", f"'./{folder.name}/run'") == "ran"
    laptop.run("cp", "-r", laptop.slice, f"a:{folder.name}", "B:/tmp/copy")
    laptop.run("cp", laptop.slice, "b:/tmp/copy", "./back:1")
    assert (laptop.home / "back:1" / "deep" / "données").read_bytes() == data
    laptop.run("cp", laptop.slice, "b:/tmp/copy/r*", ".")
    assert (laptop.home / "run").exists()

    for paths, said in [
        (["a:absent", "."], "No such file"),
        (["run", "c:"], "it has a, b"),
        (["run", "other"], "NODE:PATH"),
    ]:
        assert said in laptop.run("cp", laptop.slice, *paths, status=1).stderr


def test_up_and_logs_tell_how_services_ended(laptop):
    inside = {
        "a": '<services><execute command="echo one; echo two >&amp;2; exit 3"/></services>',
        "b": '<services><execute command="seq 5000"/></services>',
    }
    up = laptop.up(rspecs.request(["a", "b", "c"], inside=inside))
    assert f"`tessera logs {laptop.slice}`" in up.stderr

    def ended():
        entries = json.loads(laptop.run("logs", laptop.slice, "--json").stdout)
        return all(entry["status"] is not None for entry in entries) and entries

    a, b = eventually(ended, "the services to end")
    assert (a["node"], a["status"], a["log"]) == ("a", 3, "one\ntwo")
    assert (b["status"], b["log"].split()) == (0, [str(n) for n in range(1, 5001)])
    assert laptop.run("logs", laptop.slice, "a").stdout == (
        "a: execute echo one; echo two >&2; exit 3 (exit status 3)\n    one\n    two\n"
    )

    laptop.run("down", laptop.slice)
    laptop.up(rspecs.request(["a"], inside=inside), "--no-services")
    assert "no start-up services" in laptop.run("logs", laptop.slice).stdout
    laptop.ssh("a", "test ! -e /var/tmp/tessera-services")


def test_ansible_runs_a_play_from_the_inventory(laptop):
    laptop.up(rspecs.PAIR)
    play = {
        "hosts": "all",
        "gather_facts": False,
        "become": True,
        "tasks": [{"copy": {"dest": "/etc/lab", "content": "{{ addresses[0] }}"}}],
    }
    (laptop.home / "play.yml").write_text(json.dumps([play]))
    (laptop.home / "hosts").write_text(laptop.run("inventory", laptop.slice).stdout)
    (laptop.home / "hosts.json").write_text(laptop.run("inventory", laptop.slice, "--json").stdout)

    def ansible(tool, *args):
        env = {
            **os.environ,
            "HOME": str(laptop.home),
            "LC_ALL": "C.UTF-8",
            "ANSIBLE_SSH_ARGS": "-C",
        }
        argv = [Path(sys.executable).with_name(f"ansible-{tool}"), *args]
        done = subprocess.run(
            argv, cwd=laptop.home, env=env, input="", capture_output=True, text=True
        )
        assert done.returncode == 0 and "WARNING" not in done.stderr, done.stdout + done.stderr
        return done.stdout

    ansible("playbook", "-i", "hosts", "--timeout", "60", "play.yml")
    assert laptop.ssh("b", "stat -c %U /etc/lab; cat /etc/lab").split() == ["root", "10.10.1.2"]
    from_ini, from_json = (ansible("inventory", "--list", "-i", f) for f in ["hosts", "hosts.json"])
    assert from_ini == from_json


def test_renew_takes_a_duration_or_a_time(laptop):
    laptop.up(rspecs.SINGLE)

    def expires():
        return datetime.fromisoformat(laptop.ssh("a", "geni-get expires"))

    before = datetime.now(UTC).replace(microsecond=0)
    laptop.run("renew", laptop.slice, "1w2d")
    assert before <= expires() - timedelta(days=9) <= datetime.now(UTC)

    end = before + timedelta(days=12)
    written = end.strftime("%Y-%m-%dT%H:%M:%SZ")
    assert written in laptop.run("renew", laptop.slice, written).stdout
    assert f'expires="{written}"' in laptop.ssh("a", "geni-get manifest")

    assert "36h" in laptop.run("renew", laptop.slice, "12", status=2).stderr
    assert "future" in laptop.run("renew", laptop.slice, "2001-01-01", status=2).stderr
    laptop.run("renew", laptop.slice, "5000d", status=1)
    assert expires() == end


def test_ssh_lends_the_key_only_when_asked(laptop):
    laptop.up(rspecs.PAIR)
    assert laptop.ssh("a", "ssh -oBatchMode=yes b hostname", "-A") == "b"
    assert laptop.ssh("a", "echo ${SSH_AUTH_SOCK:-none}") == "none"
