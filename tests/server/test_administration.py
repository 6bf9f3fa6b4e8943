"""Looking after a site: signals, certificates, `doctor`, and the files that go with the binary."""

import os
import shutil
import signal
import socket
import ssl
import subprocess
import xmlrpc.client

import pytest

from support import eventually
from support.federation import Federation
from support.geni import granted, list_resources, refused
from support.monitoring import Metrics, trail
from support.rspecs import PAIR, SINGLE
from support.user import value


def reload(site):
    """Sends SIGHUP. Returns what the server logged from then until it was done."""
    before = len(site.log.read_text())
    site.server.send_signal(signal.SIGHUP)
    eventually(lambda: "the reload is over" in site.log.read_text()[before:], "the reload")
    return site.log.read_text()[before:]


def self_signed(path, days):
    """Writes a key and a certificate for localhost to one file, and returns the certificate."""
    command = f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days {days}"
    names = "-subj /CN=localhost -addext subjectAltName=DNS:localhost -keyout - -out -"
    pem = subprocess.check_output(f"{command} {names}".split(), text=True, stderr=subprocess.PIPE)
    path.write_text(pem)
    return pem[pem.index("-----BEGIN CERTIFICATE") :]


def shown(port):
    return ssl.get_server_certificate(("127.0.0.1", port))


def test_sighup_reloads_settings_and_keeps_the_old_ones_if_they_are_bad(new_site):
    site = new_site({"limits.nodes_per_slice": 1}).start()
    admin = site.user("ada", "--admin")
    lab = admin.slice()

    def fits():
        return lab.call("GetTicket", rspec=PAIR, impotent=True)["code"] == 0

    assert not fits()
    moved = f"127.0.0.1:{site.spare_ports[0]}"
    site.configure({"limits.nodes_per_slice": 2, "server.listen": moved, "pools.warm.size": 1})
    said = reload(site)
    assert fits()
    assert said.count("takes a restart") == 1 and "server.listen" in said
    assert admin.http("GET", "/tessera/v1/site").json["url"] == site.url
    assert ["reloaded the settings"] in [entry["changes"] for entry in trail(admin)]
    eventually(lambda: Metrics(admin)("pool_vms", pool="warm", state="ready") == 1, "a new pool")

    site.configure({"limits.nodes_per_slice": 1, "limits.nodes_per_slise": 1})
    said = reload(site)
    assert "keeping the old settings" in said and "nodes_per_slise" in said
    assert fits()
    del site.settings["limits.nodes_per_slise"]
    site.configure({})


def test_sighup_reloads_trust_and_certificates(new_site, tmp_path):
    site = new_site()
    web, web_file = site.spare_ports[0], site.data / "web.pem"
    old_web = self_signed(web_file, 90)
    files = {"web.certificate": "web.pem", "web.key": "web.pem"}
    site.configure({"web.listen": f"127.0.0.1:{web}", **files})
    mira, federation = site.start().user("mira"), Federation(tmp_path)
    noor = federation.user(site, "noor")
    credentials = [federation.slice(noor).credential]
    refused(list_resources(noor, credentials), 3, "`tessera trust add`")
    old_own = shown(site.port)
    assert shown(web) == old_web

    (site.data / "trusted").mkdir(exist_ok=True)
    shutil.copy(federation.root.certificate, site.data / "trusted" / "theirs.pem")
    new_web = self_signed(web_file, 90)
    nearly_over = self_signed(site.data / "keys" / "server.pem", 89)
    with mira.proxy("/protogeni/xmlrpc/cm") as proxy:
        value(proxy.GetVersion({}))
        connection = proxy("transport")._connection[1].sock
        reload(site)
        value(proxy.GetVersion({}))
        assert proxy("transport")._connection[1].sock is connection
    granted(list_resources(noor, credentials))
    assert shown(web) == new_web
    renewed = shown(site.port)
    assert renewed not in (old_own, nearly_over)

    for broken in (web_file, site.data / "trusted" / "theirs.pem"):
        broken.write_text("half a file")
    said = reload(site)
    assert "keeping the old trusted roots" in said and "keeping the old web certificate" in said
    granted(list_resources(noor, credentials))
    assert (shown(web), shown(site.port)) == (new_web, renewed)
    (site.data / "trusted" / "theirs.pem").unlink()


def test_sigterm_finishes_a_call_under_way(new_site):
    site = new_site().start()
    mira = site.user("mira")
    lab = mira.slice()
    members = {"slice_urn": lab.urn, "credentials": [lab.credential], "rspec": SINGLE}
    body = xmlrpc.client.dumps(({**members, "keys": lab.keys},), "CreateSliver").encode()
    head = f"POST /protogeni/xmlrpc/cm HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}"
    raw = socket.create_connection(("127.0.0.1", site.port))
    with mira.context.wrap_socket(raw, server_hostname="localhost") as connection:
        connection.sendall(f"{head}\r\nExpect: 100-continue\r\n\r\n".encode())
        assert b"100 Continue" in connection.recv(100)
        site.server.send_signal(signal.SIGTERM)
        eventually(lambda: not (site.data / "control.sock").exists(), "the server to be stopping")
        connection.sendall(body)
        reply = connection.makefile("rb").read()
    value(xmlrpc.client.loads(reply.partition(b"\r\n\r\n")[2])[0][0])
    assert site.server.wait(60) == 0
    site.start()
    lab.wait("ready")


def test_the_server_tells_its_manager_when_it_is_ready(new_site):
    site = new_site()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        site.env["NOTIFY_SOCKET"] = str(site.home / "notify")
        manager.bind(site.env["NOTIFY_SOCKET"])
        site.start()
        assert manager.recv(100) == b"READY=1"


@pytest.mark.parametrize("rootless", [False, True], ids=["as-is", "rootless"])
def test_doctor_boots_a_node_and_leaves_nothing(new_site, rootless):
    site = new_site(rootless=rootless)
    assert "a trial node booted" in site.run("doctor").stdout
    assert os.listdir(site.data) == ["tessera.toml"]
    assert subprocess.run(["pgrep", "-f", str(site.data)], capture_output=True).stdout == b""


def test_doctor_says_what_is_wrong_and_how_to_mend_it(new_site):
    site = new_site({"capacity.nodes": 10**12}).start()
    assert any("the server is running" in finding["text"] for finding in site.json("doctor"))
    site.stop()

    self_signed(site.data / "soon.pem", 3)
    site.configure({"web.certificate": "soon.pem", "web.key": "soon.pem"})
    with socket.create_server(("127.0.0.1", site.port)):
        said = site.run("doctor", status=1).stdout
    assert f"cannot listen on 127.0.0.1:{site.port}" in said and "change server.listen" in said
    assert "replace the file, and send the server SIGHUP" in said
    assert "sysctl -w kernel.pid_max=" in said

    (site.data / "tessera.toml").write_text(
        (site.data / "tessera.toml").read_text().replace("capacity.nodes", "capacity.nods")
    )
    assert "nods" in site.run("doctor", status=1).stdout
    site.configure({})


def test_systemd_accepts_the_unit(site, tmp_path):
    unit = site.run("generate", "unit", "--data", '/srv/a "b" 100%$').stdout
    assert ' serve --data "/srv/a \\"b\\" 100%%$$"\n' in unit and "\nKillMode=process\n" in unit
    if not shutil.which("systemd-analyze"):
        pytest.skip("NOT RUN: there is no systemd-analyze")
    (tmp_path / "tessera.service").write_text(unit)
    command = ["systemd-analyze", "verify", tmp_path / "tessera.service"]
    done = subprocess.run(command, capture_output=True, text=True)
    # A systemd before 254 says that it ignores DelegateSubgroup.
    complaints = [line for line in done.stderr.splitlines() if "DelegateSubgroup" not in line]
    assert (done.returncode, [line for line in complaints if "tessera" in line]) == (0, [])


def test_bash_completes_a_command(site):
    script = site.run("generate", "completions", "bash").stdout
    ask = "COMP_WORDS=(tessera doc); COMP_CWORD=1; _tessera tessera doc tessera; echo $COMPREPLY"
    assert subprocess.check_output("bash", input=f"{script}\n{ask}", text=True) == "doctor\n"


def test_the_manual_page_has_every_command_with_its_options(site):
    page = site.run("generate", "man").stdout
    options = {"input": page, "capture_output": True, "text": True, "check": True}
    done = subprocess.run(["groff", "-man", "-ww", "-Tascii", "-P-cbou"], **options)
    assert done.stderr == ""
    listing = site.run("--help").stdout.partition("Commands:\n")[2].partition("\n\n")[0]
    commands = {line.split()[0] for line in listing.splitlines()} - {"help"}
    assert "doctor" in commands
    assert [name for name in commands if f"tessera {name} " not in done.stdout] == []
    assert "tessera user add" in done.stdout and "--ssh-key" in done.stdout
