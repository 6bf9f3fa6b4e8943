"""Which site a command uses, how it reaches that site's nodes, and what it notes on the way."""

import os
import re
import subprocess

import pytest

from support import needs_root
from support.rspecs import PAIR
from support.site import NOBODY

COMMANDS = [
    *("ls", "ls lab", "up triangle", "down lab", "ssh lab a", "rspec check triangle"),
    *("stop", "stop --destroy", "doctor", "audit", "user ls", "image ls", "token ls"),
    *("init", "serve", "backup /dev/null", "restore /dev/null"),
]


@needs_root
@pytest.mark.parametrize("mode", [0o700, 0o744])
def test_every_command_says_that_a_folder_may_not_be_read(new_site, mode):
    site = new_site(rootless=True)
    site.run("init")
    os.chown(site.data, 0, 0)
    site.data.chmod(mode)
    try:
        for command in COMMANDS:
            done = site.run(*command.split(), status=1)
            assert done.stdout == "", command
            assert "Permission denied" in done.stderr and "its owner, root" in done.stderr, command
        assert "ExecStart" in site.run("generate", "unit").stdout
    finally:
        os.chown(site.data, NOBODY, NOBODY)


def test_a_second_server_is_told_whose_server_has_its_port(new_site):
    first = new_site()
    first.start("--data", first.data)
    second = new_site({"server.listen": f"127.0.0.1:{first.port}"})
    for command in ["serve", "up triangle", "doctor"]:
        done = second.run(*command.split(), status=1)
        assert f"`tessera --data {first.data} ...`" in done.stdout + done.stderr, command


@pytest.mark.parametrize(
    ("https", "gateway"), [("127.0.0.1", None), ("127.0.0.2", None), ("127.0.0.1", "127.0.0.3")]
)
def test_commands_connect_locally_whatever_the_sites_host_name(new_site, https, gateway):
    site = new_site({"gateway.listen": gateway} if gateway else {})
    site.configure({"server.listen": f"{https}:{site.port}"})
    site.run("init", "--hostname", "testbed.invalid")
    (site.home / "pair.xml").write_text(PAIR)
    site.run("up", "pair.xml")
    site.run("cp", "pair", "pair.xml", "a:")
    assert site.run("ssh", "pair", "a", "--", "cat pair.xml").stdout == PAIR
    line = site.json("ls", "pair")["nodes"][0]["ssh"]
    assert subprocess.check_output(f"{line} -n cat pair.xml", shell=True, text=True) == PAIR
    for command in (["inventory", "pair"], ["ssh-config"]):
        assert not re.search(r'(host="|HostName )testbed', site.run(*command).stdout)


def test_a_user_who_cannot_see_the_data_folder_connects_locally_too(new_site):
    site = new_site()
    # No resolver is asked about this name, and nothing listens there.
    site.run("init", "--hostname", "127.0.0.4")
    site.start().user("mira")
    elsewhere = ["--data", site.home / "none", "--as", "mira"]
    site.run("up", "triangle", *elsewhere)
    assert site.run("ssh", "triangle", "a", *elsewhere, "--", "id -un").stdout == "mira\n"


def test_up_notes_once_what_affects_every_lab_and_leaves_the_rest_to_doctor(new_site):
    def notes(site, name):
        return re.findall("^note: (.*)", site.run("up", "triangle", "--name", name).stderr, re.M)

    rootless = new_site(rootless=True)
    first = notes(rootless, "one")
    assert first[0].startswith("Without root") and len(first) <= 2
    assert notes(rootless, "two") == []

    plain = new_site({"storage.quotas": False})
    if os.geteuid() == 0:
        assert not any("Disk limits" in note for note in notes(plain, "one"))
    assert "Disk limits are not enforced" in plain.run("doctor").stdout
