"""What was declined, tried out or taken away stays so."""

import base64
import contextlib
import shutil

import pytest

from support import eventually, nfs, rspecs
from support.cm import Shell
from support.federation import Federation
from support.geni import Geni
from support.user import User, value
from support.volumes import Volume, libnfs

TOUCH = '<services><execute shell="sh" command="touch /tmp/ran"/></services>'


@pytest.mark.parametrize(
    "method", ["StopSliver", "RestartSliver", "RenewSlice", "Shutdown", "BindToSlice"]
)
def test_a_dry_run_leaves_a_running_sliver_alone(new_slice, bob, method):
    lab = new_slice().create(rspecs.SINGLE)

    def manifest():
        found = value(lab.call("Resolve", urn=lab.urn))["manifest"]
        return rspecs.Manifest(found).root.get("expires"), "visitor" in found

    before = manifest()
    soon = before[0][:-3] + "00Z" if before[0][-3:] != "00Z" else before[0][:10]
    keys = [{"login": "visitor", "keys": [bob.ssh_key]}]
    with Shell(lab, "a") as shell:
        value(lab.call(method, impotent=True, valid_until=soon, keys=keys))
        assert lab.status()["status"] == "ready"
        assert shell.run("echo here") == "here"
    assert manifest() == before


def test_declined_services_do_not_run_when_the_manifest_comes_back(site, new_slice):
    lab = new_slice().create(rspecs.request(["a"], inside={"a": TOUCH}), tessera_no_services=True)
    sliver = value(lab.call("Resolve", urn=lab.urn))["sliver_urn"]
    ticket = value(lab.call("UpdateSliver", sliver_urn=sliver, rspec=lab.manifest.text))
    value(lab.call("RedeemTicket", ticket=ticket))
    value(lab.call("RestartSliver"))
    lab.wait("ready")
    lab.ssh("a", "sleep 0.5; test ! -e /tmp/ran -a ! -e /var/tmp/tessera-services/1.service")


def test_a_node_cannot_put_off_its_slices_shutdown(new_slice, bob):
    lab = new_slice().create(rspecs.PAIR)
    # Setting up the next account now blocks on this pipe, for longer than Shutdown waits.
    lab.ssh("a", "sudo sh -c 'rm /etc/hosts; mkfifo /etc/hosts'")
    with Shell(lab, "b") as shell, Shell(lab, "a") as blocker:
        value(lab.call("BindToSlice", keys=[{"login": "visitor", "keys": [bob.ssh_key]}]))
        blocker.run("sleep 1; sudo rm /etc/hosts; echo")
        value(lab.call("Shutdown"))
        eventually(lambda: shell.process.poll() is not None, "the login to be cut", seconds=15)
    value(lab.call("Shutdown", clear=True))
    login = lab.manifest.login("b", lab.user.name)
    eventually(lambda: lab.user.ssh(login, "true", status=None).returncode == 0, "a thaw", 120)


def test_renewing_a_user_moves_their_nodes_to_the_new_key(site):
    user = site.user()
    lab = user.slice().create(rspecs.SINGLE)
    login = lab.manifest.login("a", user.name)
    thief = User(site, user.name, shutil.copytree(user.folder, site.home / f"{user.name}-stolen"))

    site.run("user", "renew", user.name, "--out", user.folder)
    user.ssh(login, "true")
    thief.ssh(login, "true")

    site.run("user", "revoke", user.name)
    site.run("user", "renew", user.name, "--out", user.folder)
    user.ssh(login, "true")
    thief.ssh(login, "true", status=255)
    site.run("down", lab.name, "--as", user.folder)


def test_a_token_fetches_nothing_that_would_outlast_it(site):
    admin = site.user(None, "--admin")
    token = admin.http("POST", "/tessera/v1/tokens", {}).json["token"]
    assert admin.http("GET", "/tessera/v1/clearinghouse", auth=token).status == 403
    assert admin.http("POST", "/tessera/v1/trust", {"base64": ""}, auth=token).status == 403
    assert admin.http("GET", "/tessera/v1/clearinghouse", auth=admin.password).status == 200


def is_cut(shell):
    return eventually(lambda: shell.process.poll() is not None, "the login to be cut")


def test_removing_a_root_ends_the_logins_of_its_slices(site, new_slice, tmp_path):
    federation = Federation(tmp_path)
    site.run("trust", "add", federation.root.certificate)
    lab = federation.slice(federation.user(site, "mira")).create(rspecs.SINGLE)
    with Shell(lab, "a") as theirs, Shell(new_slice().create(rspecs.SINGLE), "a") as ours:
        site.run("trust", "rm", federation.name)
        lab.ssh("a", "true", status=255)
        assert is_cut(theirs) and ours.run("echo here") == "here"
    site.run("trust", "add", federation.root.certificate)
    lab.ssh("a", "true")
    lab.delete()


def test_a_revocation_ends_open_logins_even_if_a_trusted_file_is_damaged(new_site):
    site = new_site().start()
    lab = site.user().slice().create(rspecs.SINGLE)
    (site.data / "trusted").mkdir(exist_ok=True)
    damaged = site.data / "trusted" / "damaged.pem"
    damaged.write_text("no certificate")
    with Shell(lab, "a") as shell:
        site.run("user", "revoke", lab.user.name)
        damaged.unlink()
        assert "is revoked" in Geni(lab).v3("Status")["output"]
        assert is_cut(shell)


def test_revoking_a_user_changes_their_volumes_nfs_keys(site):
    user = site.user()
    volume = Volume(user)
    assert volume.put("file", b"kept")
    with contextlib.closing(nfs.Client(site.nfs_port)) as mounted:
        top = mounted.mount(volume.export)
        assert mounted.status("getattr", top) == 0
        site.run("user", "revoke", user.name)
        assert mounted.status("getattr", top) != 0
    assert libnfs("nfs-cat", volume.url("file")).returncode != 0

    site.run("user", "renew", user.name, "--out", user.folder)
    assert libnfs("nfs-cat", volume.url("file")).returncode != 0
    volume.user = User(site, user.name, user.folder)
    volume.export = "/" + volume.read()["filesystem_path"].partition("/")[2]
    assert volume.cat("file") == b"kept"
    volume.delete()


def test_a_member_who_is_removed_loses_even_a_slice_that_they_started(alice, bob, new_slice):
    lab, member = new_slice(), f"urn:publicid:IDN+localhost+user+{bob.name}"
    path = f"/tessera/v1/slices/{lab.name}"
    value(alice.sa.BindToSlice(credential=lab.credential, urn=member))
    start = {"base64": base64.b64encode(rspecs.SINGLE.encode()).decode()}
    assert bob.http("POST", f"{path}/start", start).json["slice"]["owner"] == member

    with alice.proxy("/federation/2") as authority:
        value(authority.modify_membership("SLICE", lab.urn, [], {"members_to_remove": [member]}))
    for method, route in [("GET", ""), ("POST", "/restart"), ("GET", "/snapshots"), ("DELETE", "")]:
        assert bob.http(method, path + route).status == 403, route
    assert lab.name not in [it["name"] for it in bob.http("GET", "/tessera/v1/slices").json]
    assert bob.sa.GetCredential(credential=bob.credential, type="Slice", urn=lab.urn)["code"] == 3
    assert alice.http("GET", path).json["nodes"]
