"""SSH clients other than OpenSSH, and the algorithms and host keys that they need."""

import base64
import shutil
import subprocess

import pytest

from support import ROOT, rspecs

CLIENTS = ROOT / "tests" / "clients"
NET_SSH = ["ruby", CLIENTS / "with_net_ssh.rb"]
LIBSSH = ["python3", CLIENTS / "with_libssh.py"]
PARAMIKO = ["/usr/bin/python3", CLIENTS / "with_paramiko.py"]
ECDSA = "ecdsa-sha2-nistp256"


def run(*argv, status=0):
    options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True, "timeout": 200}
    done = subprocess.run(list(map(str, argv)), **options)
    assert done.returncode == status, done
    return done.stdout


@pytest.fixture(scope="module")
def pem_keys(tmp_path_factory):
    """JSch 0.1 reads only PEM, as does net-ssh 7.0 for RSA."""
    folder = tmp_path_factory.mktemp("keys")
    for kind in ("ecdsa", "rsa"):
        run("ssh-keygen", "-q", "-t", kind, "-m", "PEM", "-N", "", "-f", folder / kind)
    return folder


@pytest.fixture(scope="module")
def lab(alice, pem_keys):
    keys = [alice.ssh_key, *(key.read_text() for key in pem_keys.glob("*.pub"))]
    made = alice.slice().create(rspecs.PAIR, keys=keys)
    yield made
    made.delete()


@pytest.fixture
def login(lab):
    return lab.manifest.login("a", "alice")


@pytest.fixture(params=["both host keys", "only the first"])
def known_hosts(request, alice, tmp_path):
    """A user's file as it is written today, and as the first release wrote it."""
    lines = (alice.folder / "known_hosts").read_text().splitlines(keepends=True)
    path = tmp_path / "known_hosts"
    path.write_text("".join(lines if "both" in request.param else lines[:1]))
    return path


def without_wildcards(known_hosts, login, folder):
    path = folder / "by_port"
    path.write_text(known_hosts.read_text().replace("*", f"[localhost]:{login['port']}"))
    return path


def runs_a_command(client, login, key, known_hosts, command="whoami"):
    return run(*client, login["port"], "alice", key, known_hosts, f"{command}; exit 7", status=7)


@pytest.mark.parametrize("client", [NET_SSH, LIBSSH], ids=["net-ssh", "libssh"])
def test_a_client_that_reads_the_users_folder_as_it_is(alice, login, known_hosts, client):
    assert runs_a_command(client, login, alice.folder / "id_ed25519", known_hosts) == "alice\n"


def test_an_rsa_key_logs_in_with_each_client_that_has_sha_2(alice, login, pem_keys, tmp_path):
    hosts = without_wildcards(alice.folder / "known_hosts", login, tmp_path)
    for client in (NET_SSH, LIBSSH, PARAMIKO):
        assert runs_a_command(client, login, pem_keys / "rsa", hosts) == "alice\n"


def test_paramiko(alice, login, known_hosts, tmp_path):
    hosts, key = without_wildcards(known_hosts, login, tmp_path), alice.folder / "id_ed25519"
    said = runs_a_command(PARAMIKO, login, key, hosts, "cat uploaded; rm uploaded")
    assert said == hosts.read_text()


def test_jsch(alice, login, pem_keys, tmp_path):
    client = ["java", "-cp", "/usr/share/java/jsch.jar", CLIENTS / "WithJsch.java"]
    hosts = without_wildcards(alice.folder / "known_hosts", login, tmp_path)
    said = runs_a_command(client, login, pem_keys / "ecdsa", hosts, "cat uploaded; rm uploaded")
    assert said == hosts.read_text()


def test_plink(alice, login, tmp_path):
    key = tmp_path / "key.ppk"
    run("puttygen", alice.folder / "id_ed25519", "-o", key)
    fingerprint = run("ssh-keygen", "-lf", alice.folder / "known_hosts").split()[1]
    plink = ["env", f"HOME={tmp_path}", "plink", "-batch", "-noagent", "-hostkey", fingerprint]
    where = ["-i", key, "-P", login["port"], "alice@localhost"]
    assert run(*plink, *where, "whoami; exit 7", status=7) == "alice\n"


def test_openssh(alice, login, known_hosts):
    ssh = alice.ssh_command(login)
    assert run(ssh[0], f"-oUserKnownHostsFile={known_hosts}", *ssh[1:], "whoami") == "alice\n"


@pytest.mark.parametrize(
    "exchange",
    [*(f"ecdh-sha2-nistp{bits}" for bits in (256, 384, 521)), "diffie-hellman-group14-sha256"],
)
def test_each_key_exchange_with_the_ecdsa_host_key(alice, login, exchange):
    flags = [f"-oKexAlgorithms={exchange}", f"-oHostKeyAlgorithms={ECDSA}"]
    assert run(*alice.ssh_command(login, *flags), "whoami") == "alice\n"


def test_a_node_knows_both_host_keys_of_its_neighbour(site, lab, alice):
    inner = "ssh -oBatchMode=yes -oHostKeyAlgorithms=$kind b hostname"
    script = f"for kind in ssh-ed25519 {ECDSA}; do {inner}; done"
    assert (
        site.run("ssh", "--as", alice.folder, "-A", lab.name, "a", "--", script).stdout == "b\nb\n"
    )
    first = (alice.folder / "known_hosts").read_text().splitlines()[0]
    assert first == "* " + lab.ssh("a", "geni-get host_key")


def test_an_older_folder_gains_the_second_host_key(site, alice, tmp_path):
    folder = shutil.copytree(alice.folder, tmp_path / "alice")
    first, second = (folder / "known_hosts").read_text().splitlines()
    assert (first.split()[1], second.split()[1]) == ("ssh-ed25519", ECDSA)

    def refreshed(text):
        (folder / "known_hosts").write_text(text)
        site.run("ls", "--as", folder)
        return (folder / "known_hosts").read_text()

    assert refreshed(f"{first}\n# mine") == f"{first}\n# mine\n{second}\n"
    assert refreshed(f"{second}\n{first}\n") == f"{second}\n{first}\n"
    another = b"\0\0\0\x0bssh-ed25519\0\0\0\x20" + bytes(32)
    pinned = f"* ssh-ed25519 {base64.b64encode(another).decode()}\n"
    assert refreshed(pinned) == pinned


def test_a_restored_site_has_both_host_keys(site, alice, tmp_path):
    site.run("backup", tmp_path / "backup")
    restored = ["--data", tmp_path / "restored"]
    site.run("restore", tmp_path / "backup", *restored)
    site.run("user", "add", "later", "--out", tmp_path / "later", *restored)
    before = (alice.folder / "known_hosts").read_text()
    assert ECDSA in before and (tmp_path / "later" / "known_hosts").read_text() == before
