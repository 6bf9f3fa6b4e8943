"""What a Clearinghouse may do: list usage and history, and shut a slice down."""

from pathlib import Path

import pytest

from support import eventually, rspecs
from support.cm import Shell, get_ticket, on_sliver, redeem, refused, resolve
from support.federation import Federation
from support.leftovers import Footprint
from support.user import User, value


def built_in_clearinghouse(site):
    folder = site.home / "oversight"
    site.run("clearinghouse", "--out", folder)
    assert (folder / "key.pem").stat().st_mode & 0o777 == 0o600
    clearinghouse = User(site, "ch", folder)
    clearinghouse.credential = value(clearinghouse.ch.GetCredential())
    return clearinghouse


@pytest.fixture(scope="module")
def ch(site):
    return built_in_clearinghouse(site)


def shut_down(overseer, lab, **members):
    return overseer.cm.Shutdown(slice_urn=lab.urn, credentials=[overseer.credential], **members)


def history(overseer, lab):
    records = value(overseer.cm.ListHistory(credentials=[overseer.credential]))
    return [record for record in records if record["slice_hrn"].endswith(f".{lab.name}")]


def test_usage_lists_slices_that_hold_nodes(ch, new_slice):
    lab, promised = new_slice(), new_slice()
    redeem(lab, get_ticket(lab, rspecs.PAIR))
    get_ticket(promised, rspecs.SINGLE)

    usage = {
        entry["slice_urn"]: entry for entry in value(ch.cm.ListUsage(credential=ch.credential))
    }
    assert promised.urn not in usage
    assert usage[lab.urn]["slice_hrn"] and usage[lab.urn]["slice_gid"]
    slivers = usage[lab.urn]["slivers"]
    assert [sliver["sliver_urn"] for sliver in slivers] == list(map(lab.manifest.sliver, "ab"))
    assert {"sliver_hrn", "sliver_gid", "component_urn"} <= slivers[0].keys()


def test_history_says_how_each_ticket_ended(ch, new_slice):
    lab = new_slice()
    value(lab.call("GetTicket", rspec=rspecs.SINGLE, impotent=1))
    value(lab.call("ReleaseTicket", ticket=get_ticket(lab, rspecs.SINGLE)))
    redeem(lab, get_ticket(lab, rspecs.PAIR))
    value(on_sliver(lab, "UpdateSliver", rspec=rspecs.lan(3)))

    def ends():
        how = ("redeemed", "expired", "released")
        return [[end for end in how if record[end]] for record in history(ch, lab)]

    assert ends() == [["released"], ["redeemed"], []]
    lab.delete()
    assert ends() == [["released"], ["redeemed"], ["released"]]
    for record in history(ch, lab):
        assert record["owner_hrn"] == "localhost.alice" and record["created"]
        assert "<node" in record["rspec"]


def test_others_may_not_list(site, ch, alice):
    for user in (alice, site.user(None, "--admin")):
        for call in (user.cm.ListUsage, user.cm.ListHistory):
            assert refused(call(credentials=[user.credential], type="ticket")) == 3
            assert refused(call(credentials=[ch.credential], type="ticket")) == 3


def is_frozen(process):
    """A version 1 freezer shows as D, signals as T, and version 2 only in the cgroup."""
    events = [folder / "cgroup.events" for folder in process.cgroups()]
    by_cgroup = any("frozen 1" in path.read_text() for path in events if path.exists())
    return by_cgroup or process.read("stat").rpartition(") ")[2][0] in "DT"


@pytest.mark.parametrize("rootless", [False, True], ids=["as-is", "rootless"])
def test_a_shutdown_freezes_and_cuts_until_it_is_cleared(site, new_site, rootless):
    site = new_site(rootless=True).start() if rootless else site
    lab = site.user().slice().create(rspecs.PAIR)
    job = lab.ssh("a", "echo evidence >file; nohup sleep 1000 >/dev/null 2>&1 & echo $!")
    footprint = Footprint(site, lab.manifest)
    [sleeper] = [one for one in footprint.processes if one.read("comm") == "sleep\n"]
    root = Path(f"/proc/{sleeper.pid}/root")

    with Shell(lab, "a") as a:
        assert value(lab.call("Shutdown", clear=False)) == 0
        assert a.process.wait(60) == 255
    assert is_frozen(sleeper)
    assert (root / "sys/class/net/eth1/carrier").read_text() == "0\n"
    assert (root / "home" / lab.user.name / "file").read_text() == "evidence\n"
    lab.ssh("a", "true", status=255)
    assert lab.status()["status"] == "notready" and "shut down" in lab.status()["error"]
    for call in ("StartSliver", "RestartSliver", "StopSliver"):
        assert refused(lab.call(call)) == 3
    assert refused(on_sliver(lab, "UpdateSliver", rspec=rspecs.SINGLE)) == 3

    value(lab.call("Shutdown", clear=1))
    lab.wait("ready")
    assert lab.ssh("a", f"kill -0 {job} && ping -c1 -W5 b >/dev/null && cat file") == "evidence"

    value(lab.user.sa.Shutdown(credential=lab.credential))
    assert is_frozen(sleeper)
    lab.delete()
    footprint.assert_gone()


@pytest.mark.parametrize("by", ["clearinghouse", "administrator"])
def test_an_owner_cannot_undo_an_imposed_shutdown(site, ch, new_slice, by):
    def impose(clear):
        if by == "clearinghouse":
            value(shut_down(ch, lab, clear=clear))
        else:
            site.run("shutdown", lab.name, *["--clear"] * clear)

    lab = new_slice().create(rspecs.SINGLE)
    value(lab.call("Shutdown"))
    impose(clear=False)
    value(lab.call("Shutdown"))
    assert refused(lab.call("Shutdown", clear=True)) == 3
    assert refused(lab.call("DeleteSlice")) == 3
    assert refused(on_sliver(lab, "DeleteSliver")) == 3
    lab.ssh("a", "true", status=255)

    impose(clear=True)
    lab.wait("ready")
    lab.ssh("a", "true")


def test_a_shutdown_ends_a_ticket_and_bars_new_ones(ch, bob, new_slice):
    lab = new_slice()
    ticket = get_ticket(lab, rspecs.SINGLE)
    assert refused(shut_down(bob, lab)) == 3
    value(shut_down(ch, lab))
    assert "ticket_urn" not in resolve(lab)
    for call in ("RedeemTicket", "GetTicket", "CreateSliver"):
        assert refused(lab.call(call, ticket=ticket, rspec=rspecs.SINGLE)) == 3
    value(shut_down(ch, lab, clear=1))
    get_ticket(lab, rspecs.SINGLE)


def test_an_outside_clearinghouse_a_restart_and_the_retention(new_site, tmp_path):
    federation = Federation(tmp_path)
    named = [f"urn:publicid:IDN+{federation.name}+authority+ch"]
    site = new_site({"trust.clearinghouses": named, "history.tickets": 3})
    site.run("trust", "add", federation.root.certificate)
    site.start()
    outside, unnamed = (federation.user(site, name, "authority") for name in ("ch", "other"))
    lab = site.user().slice()
    for size in range(1, 6):
        value(lab.call("ReleaseTicket", ticket=get_ticket(lab, rspecs.lan(size))))
    assert [record["rspec"].count("<node") for record in history(outside, lab)] == [3, 4, 5]

    lab.create(rspecs.SINGLE)
    assert len(value(outside.cm.ListUsage(credentials=[outside.credential]))) == 1
    assert refused(unnamed.cm.ListUsage(credentials=[unnamed.credential])) == 3
    assert refused(shut_down(unnamed, lab)) == 3
    value(shut_down(outside, lab))

    site.kill()
    site.start()
    eventually(lambda: lab.status()["status"] == "notready", "the slice to be taken back")
    lab.ssh("a", "true", status=255)
    assert refused(lab.call("Shutdown", clear=1)) == 3
    value(shut_down(outside, lab, clear=1))
    lab.wait("ready")
    lab.ssh("a", "true")
