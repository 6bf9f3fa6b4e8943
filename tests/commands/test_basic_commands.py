"""The commands of a first day, with their output, errors and exit statuses."""

import json
import signal
import socket
from datetime import UTC, datetime, timedelta

import pytest

from support import rspecs
from support.leftovers import Footprint, site_processes
from support.user import User, value


@pytest.fixture
def pair(tmp_path):
    path = tmp_path / "pair.xml"
    path.write_text(rspecs.PAIR)
    return path


def assert_fails(site, args, *phrases):
    done = site.run(*args, status=1)
    assert done.stdout == "" and "error: " in done.stderr
    assert all(phrase in done.stderr for phrase in phrases), done.stderr


def test_a_wrong_call_exits_with_2(site):
    calls = ["", "absent", "up", "ssh lab", "down", "ls --absent", "user add x", "trust add"]
    for call in [*calls, "serve --listen nowhere", "ssh lab a true"]:
        assert site.run(*call.split(), status=2).stderr


def test_one_persons_day(new_site, pair):
    site = new_site()
    assert site.json("ls") == []
    assert "No server" in site.run("stop").stderr
    assert not (site.data / "keys").exists()

    up = site.json("up", pair)
    assert (up["name"], up["status"]) == ("pair", "ready")
    assert [node["id"] for node in up["nodes"]] == ["a", "b"]
    assert site.json("ls", "pair") == up
    assert [entry["name"] for entry in site.json("ls")] == ["pair"]
    assert site.run("ls").stdout.splitlines()[1].split()[:4] == [
        "pair",
        "localhost.admin",
        "2",
        "ready",
    ]
    assert_fails(site, ["up", pair], "already up", "tessera down pair")

    site.run("ssh", "pair", "a", "--", "sudo touch /run/boot; exit 7", status=7)
    assert site.run("ssh", "pair", "b", "--", "echo", "a  b", "$x").stdout == "a  b $x\n"
    assert site.run("ssh", "pair", "b", "--", "cat", input="piped").stdout == "piped"
    assert_fails(site, ["ssh", "pair", "z"], "a, b")

    site.run("stop")
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", site.port))
    site.run("ssh", "pair", "a", "--", "test -e /run/boot")

    site.run("down", "pair")
    assert site.json("ls") == []
    for args in (["down", "pair"], ["ls", "pair"], ["ssh", "pair", "a"], ["down", "absent"]):
        assert_fails(site, args, args[1])

    site.run("up", pair)
    site.run("ssh", "pair", "a", "--", "test ! -e /run/boot")
    running = site_processes(site)
    site.run("stop", "--destroy")
    assert len(running) >= 4 and not any(process.alive for process in running)


def test_acting_as_an_enrolled_user(site, pair, tmp_path):
    mira, noor = site.user(), site.user()
    elsewhere = ["--data", tmp_path / "unused"]
    as_mira, as_noor = (["--as", user.folder, *elsewhere] for user in (mira, noor))

    site.run("up", pair, *as_mira)
    assert site.run("ssh", "pair", "a", *as_mira, "--", "whoami").stdout.strip() == mira.name
    assert site.json("ls", *as_noor) == []
    for args in (["ls", "pair"], ["ssh", "pair", "a"], ["down", "pair"]):
        assert_fails(site, [*args, *as_noor], "not a member")
    assert_fails(site, ["up", pair, "--name", "pair", *as_noor], "not a member")
    assert_fails(site, ["shutdown", "pair", *as_noor], "administrator")
    assert site.json("up", pair, *as_noor)["name"] == f"pair-{noor.name}"

    site.run("down", "pair", *as_mira)
    site.run("down", f"pair-{noor.name}")
    assert site.json("ls", *as_mira) == site.json("ls", *as_noor) == []
    assert not (tmp_path / "unused").exists()
    assert_fails(site, ["ls", "--as", tmp_path], str(tmp_path))


def test_up_says_what_is_wrong(site, alice, pair, tmp_path):
    broken, large = tmp_path / "broken.xml", tmp_path / "large.xml"
    broken.write_text(rspecs.PAIR[:-3])
    large.write_text(rspecs.lan(1001))
    as_alice = ["--as", alice.folder]
    assert_fails(site, ["up", tmp_path / "absent.xml", *as_alice], "absent.xml")
    assert_fails(site, ["up", broken, *as_alice], "broken.xml", "line")
    assert_fails(site, ["up", pair, "--name", "no good", *as_alice], "not a slice name")
    assert_fails(site, ["up", large, *as_alice], "1001", "1000")
    assert "large" not in site.run("ls", *as_alice).stdout


def test_naming_a_site_and_enrolling_with_no_server(new_site):
    site = new_site()
    assert_fails(site, ["init", "--authority", "no good"], "no good")
    site.run("init", "--authority", "lab.example", "--hostname", "localhost")
    assert_fails(site, ["init", "--authority", "other.example"], "already")

    mira = site.user("mira", "--admin", "--group", "staff")
    [listed] = site.json("user", "ls")
    assert (listed["name"], listed["admin"], listed["groups"]) == ("mira", True, ["staff"])
    assert not site_processes(site)

    site.start()
    assert value(mira.ch.WhoAmI())["urn"] == "urn:publicid:IDN+lab.example+user+mira"
    assert_fails(site, ["serve"], "already running")
    site.server.send_signal(signal.SIGINT)
    assert site.server.wait(60) == 0
    site.server = None


def test_enrolment_refusals(site, alice, tmp_path):
    def add(name, *flags, out=tmp_path / "new"):
        return ["user", "add", name, *flags, "--out", out]

    key = (alice.folder / "key.pem").read_text()
    assert_fails(site, add("alice"), "already exists")
    assert_fails(site, add("ALICE"), "already exists")
    assert_fails(site, add("9lives"), "not a user name")
    assert_fails(site, add("late", "--group", "a b"), "not a group name")
    assert_fails(site, add("late", "--ssh-key", alice.folder / "id_ed25519"), "key")
    assert_fails(site, add("late", out=alice.folder), str(alice.folder))
    assert_fails(site, add("late", out=alice.folder / "key.pem" / "beneath"), "key.pem")
    assert (alice.folder / "key.pem").read_text() == key
    assert "late" not in [user["name"] for user in site.json("user", "ls")]

    site.run(*add("late", "--ssh-key", alice.folder / "id_ed25519.pub"))
    late = User(site, "late", tmp_path / "new")
    assert value(late.sa.GetKeys(credential=late.credential))[0]["key"] == alice.ssh_key


def test_revoking_and_renewing(site, tmp_path):
    user = site.user()
    lab = user.slice().create(rspecs.SINGLE)
    site.run("user", "revoke", user.name)
    assert_fails(site, ["ls", "--as", user.folder], "revoked")
    lab.ssh("a", "true", status=255)

    site.run("user", "renew", user.name, "--out", tmp_path / "renewed")
    assert_fails(site, ["ls", "--as", user.folder], "revoked")
    site.run("down", lab.name, "--as", tmp_path / "renewed")
    assert_fails(site, ["user", "revoke", "absent"], "absent")


def test_only_their_owner_can_read_keys(site, alice):
    promised = {"cert.pem", "key.pem", "ca.pem", "password", "omni_config"}
    assert promised <= {path.name for path in alice.folder.iterdir()}
    secrets = [alice.folder / name for name in ("key.pem", "password", "id_ed25519")]
    secrets += [*(site.data / "keys").glob("*.pem"), site.data / "ssh_host_key"]
    assert {path.stat().st_mode & 0o777 for path in secrets} == {0o600}
    assert {path.stat().st_mode & 0o777 for path in (site.data, alice.folder)} == {0o700}
    assert "PRIVATE KEY" not in site.log.read_text()


def test_a_server_that_cannot_start_says_why(new_site, pair):
    site = new_site()
    with socket.create_server(("127.0.0.1", site.port)):
        assert_fails(site, ["serve"], f"127.0.0.1:{site.port}", "--listen")
        assert_fails(site, ["up", pair], "did not start", f"127.0.0.1:{site.port}")

    site.configure({"limits.nodes_per_slic": 1})
    for args in (["serve"], ["up", pair], ["user", "ls"]):
        assert_fails(site, args, "nodes_per_slic")
    del site.settings["limits.nodes_per_slic"]
    site.configure({})


def test_destroying_leaves_users_and_nothing_else(new_site):
    site = new_site().start()
    lab = site.user().slice().create(rspecs.PAIR)
    footprint = Footprint(site, lab.manifest)
    site.kill()
    site.run("stop", "--destroy")
    footprint.assert_gone()
    site.start()
    assert lab.call("SliverStatus")["code"] == 12


def test_up_cuts_an_expiry_that_is_too_late_to_the_slices_own(site, alice, tmp_path):
    path = tmp_path / "late.xml"
    path.write_text(rspecs.request(["a"], attributes='expires="2999-01-01T00:00:00Z"'))
    done = site.run("up", path, "--json", "--as", alice.folder)
    lab = json.loads(done.stdout)
    assert lab["status"] == "ready" and "later than the slice can last" in done.stderr
    left = datetime.fromisoformat(lab["expires"]) - datetime.now(UTC)
    assert timedelta(days=6) < left <= timedelta(days=7)
    site.run("down", lab["name"], "--as", alice.folder)
