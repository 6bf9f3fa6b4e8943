"""Stock OpenSSH, from a manifest's `login` element."""

import os
import socket
import subprocess

import pytest

from support import eventually, rspecs
from support.cm import Shell

pytestmark = pytest.mark.drivers


@pytest.fixture(scope="module")
def lab(alice, bob):
    keys = [{"login": user.name, "keys": [user.ssh_key]} for user in (alice, bob)]
    made = alice.slice().create(rspecs.PAIR, keys=keys)
    yield made
    made.delete()


@pytest.fixture
def login(lab):
    return lab.manifest.login("a", "alice")


def run(*argv, input=b""):
    done = subprocess.run(argv, input=input, capture_output=True, timeout=200)
    assert done.returncode == 0, done
    return done.stdout


def test_a_command_has_its_streams_and_its_exit_status(alice, login):
    done = alice.ssh(login, "cat; echo trouble >&2; exit 42", input="text", status=42)
    assert (done.stdout, done.stderr) == ("text", "trouble\n")
    alice.ssh(login, "no-such-program", status=127)


def test_a_shell_has_a_terminal_and_says_how_long_is_left(alice, login):
    typed = b"tty; echo $((6 * 7))-done; exit\n"
    shown = run(*alice.ssh_command(login, "-tt"), input=typed).decode()
    assert "/dev/pts/" in shown and "42-done" in shown and "days" in shown


def test_each_user_has_an_account_and_sudo(lab, alice, bob):
    for user in (alice, bob):
        done = user.ssh(lab.manifest.login("b", user.name), "whoami; pwd; sudo whoami")
        assert done.stdout.split() == [user.name, f"/home/{user.name}", "root"]


def test_a_key_opens_only_its_own_login(site, alice, bob, login):
    tries = [(site.user(), "alice"), (bob, "alice"), (alice, "root"), (alice, "absent")]
    for user, name in tries:
        done = user.ssh({**login, "username": name}, "true", status=255)
        assert "Permission denied (publickey)" in done.stderr


def test_a_node_sees_nothing_of_the_host_or_its_neighbour(site, lab):
    lab.ssh("b", "touch /tmp/of-b")
    lab.ssh("a", f"sudo test ! -e {site.data} -a ! -e /tmp/of-b")
    assert "pytest" not in lab.ssh("a", "sudo ps -e -o args")


@pytest.mark.parametrize("protocol", [[], ["-O"]], ids=["sftp", "legacy"])
def test_scp_copies_both_ways(alice, login, tmp_path, protocol):
    data = os.urandom(1 << 20)
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "a file").write_bytes(data)
    scp = ["scp", *protocol, *alice.ssh_options(), "-r", "-P", login["port"]]
    there = f"alice@localhost:{tmp_path.name}"
    run(*scp, tmp_path / "out", there)
    run(*scp, there, tmp_path / "back")
    assert (tmp_path / "back" / "a file").read_bytes() == data


def test_sftp(lab, alice, login, tmp_path):
    (tmp_path / "note").write_text("carried")
    batch = f"mkdir box\nput {tmp_path}/note box/one\nrename box/one box/two\nchmod 640 box/two\n"
    sftp = ["sftp", *alice.ssh_options(), "-b", "-", "-P", login["port"], "alice@localhost"]
    run(*sftp, input=batch.encode())
    assert lab.ssh("a", "stat -c '%U %a' box/two; cat box/two") == "alice 640\ncarried"


def test_a_local_forward_reaches_a_neighbours_port(lab, alice, login, tmp_path):
    door = tmp_path / "door"
    server = "import socket; s = socket.create_server(('', 8000)); print('up', flush=True); "
    server += "s.accept()[0].sendall(b'from b')"
    with Shell(lab, "b") as b:
        assert b.run(f'/usr/bin/python3 -c "{server}"') == "up"
        forward = subprocess.Popen(alice.ssh_command(login, "-N", "-L", f"{door}:b:8000"))
        try:
            with socket.socket(socket.AF_UNIX) as client:
                eventually(lambda: client.connect_ex(str(door)) == 0, "the forward")
                assert client.makefile().read() == "from b"
        finally:
            forward.kill()
            forward.wait()


def test_the_jump_port_finds_a_node_by_its_host_name(site, lab, alice, tmp_path):
    """`ssh -J` hands its inner `ssh` only a configuration file, so the options go in one."""
    options = [option[2:] for option in alice.ssh_options() if option.startswith("-o")]
    config = tmp_path / "config"
    config.write_text("\n".join(options))
    host = lab.manifest.nodes["b"].find("{*}host").get("name")
    jump = ["-J", f"localhost:{site.jump_port}", f"alice@{host}"]
    assert run("ssh", "-F", config, *jump, "hostname") == b"b\n"
