"""A name that is used again inherits nothing: a slice's, or a user's."""

import shutil

import pytest

from support import eventually, oneflow
from support.cm import get_ticket, refused, resolve
from support.federation import Federation, in_seconds
from support.geni import Geni, granted
from support.rspecs import SINGLE, request
from support.user import Slice, value
from support.volumes import Volume, blockstore, mount

V1 = "/tessera/v1"
SERVICE = '<services><execute shell="sh" command="echo earlier"/></services>'


def urn_of(user):
    return f"urn:publicid:IDN+localhost+user+{user.name}"


def register(user, name, **members):
    return user.sa.Register(credential=user.credential, type="Slice", hrn=name, **members)


def lived_in(user, member, volume, seconds):
    """A slice that was used in every way and then shut down, or None if it ended too soon."""
    name = f"brief{seconds}"
    try:
        credential = value(register(user, name, expiration=in_seconds(seconds)))
        lab = Slice(user, name, f"urn:publicid:IDN+localhost+slice+{name}", credential)
        value(user.sa.BindToSlice(credential=credential, urn=urn_of(member)))
        inside = SERVICE + mount(volume.name, "/volume") + blockstore("/scratch", "16MB")
        rspec = request(["a"], inside={"a": inside})
        lab.create(rspec).ssh("a", "touch /tmp/earlier /volume/earlier /scratch/earlier")
        assert user.http("POST", f"{V1}/slices/{name}/nodes/a/snapshots", {}).status == 200
        lab.sliver_credential = value(lab.call("GetSliver"))
        sliver = resolve(lab)["sliver_urn"]
        lab.ticket = value(lab.call("UpdateSliver", sliver_urn=sliver, rspec=rspec))
        value(lab.call("Shutdown"))
    except AssertionError:
        if seconds > 100:
            raise
        return None
    return lab


def test_a_slice_of_this_site_starts_afresh(new_site):
    site = new_site({"leases.min_seconds": 1}).start()
    alice, member, bob = site.user(), site.user(), site.user()
    volume = Volume(alice)
    old = next(filter(None, (lived_in(alice, member, volume, 4 << n) for n in range(6))))
    eventually(lambda: register(bob, old.name)["code"] == 0, "the name to be free", seconds=200)
    credential = value(bob.sa.GetCredential(credential=bob.credential, urn=old.urn))
    new, path = Slice(bob, old.name, old.urn, credential), f"{V1}/slices/{old.name}"

    refused(new.call("RedeemTicket", ticket=old.ticket))
    new.create(request(["a"], inside={"a": blockstore("/scratch", "16MB")}))
    found = new.ssh("a", "ls -A /home /scratch /tmp; ls -d /volume/* 2>/dev/null; true")
    assert found.split() == ["/home:", bob.name, "/scratch:", "/tmp:"]
    assert bob.http("GET", f"{path}/snapshots").json == []
    assert bob.http("GET", f"{path}/nodes/a/logs").json == []
    assert bob.http("GET", path).json["owner"] == urn_of(bob)
    assert volume.references() == []

    for document in (old.credential, old.sliver_credential):
        refused(old.call("SliverStatus", credentials=[document]))
    refused(alice.sa.BindToSlice(credential=old.credential, urn=urn_of(alice)))
    login = new.manifest.login("a", bob.name)
    alice.ssh({**login, "username": alice.name}, "true", status=255)
    for earlier in (alice, member):
        assert refused(earlier.sa.GetCredential(credential=earlier.credential, urn=old.urn)) == 3
        assert earlier.http("GET", path).status == 403
        assert earlier.http("GET", f"{V1}/slices").json == []


def test_an_outside_slice_starts_afresh_while_the_earlier_credential_is_good(site, tmp_path):
    federation = Federation(tmp_path)
    site.run("trust", "add", federation.root.certificate)
    mira, noor = federation.user(site, "mira"), federation.user(site, "noor")
    old, new = federation.slice(mira, "again"), federation.slice(noor, "again")
    old.create(SINGLE).ssh("a", "touch /tmp/earlier")
    granted(Geni(old).v3("Delete"))
    ticket = get_ticket(old, SINGLE)
    value(old.call("Shutdown"))

    refused(new.call("RedeemTicket", ticket=ticket))
    assert new.create(SINGLE).ssh("a", "ls -A /home /tmp").split() == ["/home:", "noor", "/tmp:"]
    for method in ("SliverStatus", "GetSliver", "BindToSlice", "Shutdown", "DeleteSlice"):
        assert "another certificate" in old.call(method, keys=old.keys)["output"], method
    assert new.status()["status"] == "ready"
    new.delete()


def test_a_name_under_an_imposed_shutdown_is_not_given_out(site, bob):
    urn = "urn:publicid:IDN+localhost+slice+evidence"
    site.run("shutdown", urn)
    assert "is shut down" in register(bob, "evidence")["output"]
    site.run("shutdown", urn, "--clear")
    value(register(bob, "evidence"))


def test_no_slice_takes_the_name_of_a_service_or_a_vm(new_site):
    site = new_site({"pools.stock.size": 1}).start()
    user, other = site.user(), site.user()
    taken = eventually(lambda: user.http("POST", "/vm/stock").json.get("stock"), "a VM")
    service = oneflow.Flow(user).run(oneflow.role("web"))
    for name in (taken["hostname"].partition(".")[0], service.slice, "Service-99"):
        assert "is kept for a service" in register(other, name)["output"]
    value(register(other, "service-desk"))


def test_a_removed_member_no_longer_sees_the_slice_that_they_brought(site, alice, new_slice):
    lab, member = new_slice(), site.user()
    value(alice.sa.BindToSlice(credential=lab.credential, urn=urn_of(member)))
    credential = value(member.sa.GetCredential(credential=member.credential, urn=lab.urn))
    Slice(member, lab.name, lab.urn, credential).create(SINGLE)
    assert len(member.http("GET", f"{V1}/slices").json) == 1
    with alice.proxy("/federation/2") as proxy:
        value(proxy.modify_slice_membership(lab.urn, [], {"members_to_remove": [urn_of(member)]}))
    assert member.http("GET", f"{V1}/slices").json == []


@pytest.mark.parametrize("spell", [str.lower, str.upper])
def test_a_revoked_users_name_is_not_enrolled_again(site, tmp_path, spell):
    name = site.user().name
    site.run("user", "revoke", name)
    again = site.run("user", "add", spell(name), "--out", tmp_path / "again", status=1)
    assert "already" in again.stderr


def test_names_that_a_restored_site_has_forgotten_pass_nothing_on(new_site):
    site = new_site().start()
    keeper = site.user()
    site.run("backup", site.home / "backup")
    old = site.user("alice")
    token = old.http("POST", f"{V1}/tokens", {}).json["token"]
    password, forgotten = old.password, keeper.slice("lab")
    old.folder = shutil.move(old.folder, site.home / "earlier")
    site.stop()
    site.run("stop", "--destroy")
    shutil.rmtree(site.data)
    site.run("restore", site.home / "backup")

    lab = site.start().user("alice").slice("lab")
    assert "another certificate" in forgotten.call("GetTicket", rspec=SINGLE)["output"]
    get_ticket(lab, SINGLE)
    assert "is revoked" in old.http("GET", f"{V1}/slices").body.decode()
    for secret in (password, token):
        assert old.http("GET", f"{V1}/slices", auth=secret).status == 401
    stolen = Geni(Slice(old, lab.name, lab.urn, lab.credential))
    assert "is revoked" in stolen.v3("Status")["output"]
