"""The GENI AM API v3: slivers one by one, through both of their state machines."""

import base64
import zlib

import pytest

from support import eventually
from support.federation import in_seconds
from support.geni import Geni, by_name, call, granted, labelled, login_of, refused
from support.rspecs import PAIR, SINGLE, Manifest, request
from support.user import value

HOUR, DAY = 3600, 86400
ALLOCATION = "geni_allocation_status"
NEXT = "geni_next_allocation_status"


@pytest.fixture
def geni(new_slice):
    return Geni(new_slice())


def every(state, names=("a", "b", "ab")):
    return dict.fromkeys(names, state)


def failing(slivers):
    return {name for name, error in by_name(slivers, "geni_error").items() if error}


def test_slivers_from_allocation_to_deletion(geni, alice):
    assert by_name(geni.allocate(PAIR)["geni_slivers"], ALLOCATION) == every("geni_allocated")
    assert geni.states() == every("geni_pending_allocation")
    refused(geni.act("geni_start"), 13, "provision it first")

    end = in_seconds(DAY)
    made = granted(geni.v3("Provision", geni_users=[login_of(alice)], geni_end_time=end))
    assert by_name(made["geni_slivers"], ALLOCATION) == every("geni_provisioned")
    assert geni.slice.manifest.sliver("a") == Manifest(made["geni_rspec"]).sliver("a")
    assert (geni.states(), geni.states("geni_expires")) == (every("geni_notready"), every(end))
    refused(geni.v3("Provision"), 12, "allocate first")
    refused(geni.act("geni_restart"), 13, "can only be started")

    granted(geni.act("geni_start"))
    geni.wait("geni_ready")
    assert geni.describe().root.get("expires") == end
    geni.slice.ssh("a", "ping -c1 -W60 b")
    refused(geni.act("geni_start"), 13, "can only be stopped or restarted")
    for unknown in ("", "random_action"):
        refused(geni.act(unknown), 13, "use geni_start")

    deleted = granted(geni.v3("Delete"))
    assert by_name(deleted, ALLOCATION) == every("geni_unallocated")
    assert by_name(deleted, "geni_expires") == every(end)
    refused(geni.v3("Status", on=["a"]), 12, "expired or been deleted")
    for method in ("Status", "Delete", "Provision"):
        refused(geni.v3(method), 12, "has nothing at this aggregate")
    described = granted(geni.v3("Describe"))
    assert (described["geni_slivers"], len(Manifest(described["geni_rspec"]).root)) == ([], 0)


def test_one_sliver_is_handled_apart_from_the_others(geni):
    lab = geni.start(PAIR).slice
    described = granted(geni.v3("Describe", on=["b"], geni_compressed=True))
    manifest = Manifest(zlib.decompress(base64.b64decode(described["geni_rspec"])))
    assert (list(manifest.nodes), manifest.links, described["geni_urn"]) == (["b"], {}, lab.urn)

    before, soon = geni.states("geni_expires"), in_seconds(300)
    assert by_name(granted(geni.v3("Renew", soon, on=["b"])), "geni_expires") == {"b": soon}
    assert geni.states("geni_expires") == {**before, "b": soon}

    granted(geni.act("geni_stop", on=["b"]))
    geni.wait("geni_notready", on=["b"])
    assert geni.states() == {**every("geni_ready"), "b": "geni_notready"}
    granted(geni.act("geni_start", on=["b", "ab"]))
    geni.wait("geni_ready")

    assert list(by_name(granted(geni.v3("Delete", on=["b"])), ALLOCATION)) == ["b"]
    assert set(geni.states()) == {"a", "ab"}
    assert lab.ssh("a", "hostname") == "a"


def test_all_slivers_change_or_none_unless_best_effort_is_asked_for(geni):
    geni.start(SINGLE).allocate(request(["late"]))
    before, end = geni.states("geni_expires"), in_seconds(DAY)

    refused(geni.v3("Renew", end), 19, "provision it first")
    refused(geni.act("geni_stop"), 13, '"late" is only reserved')
    refused(geni.v3("Provision", on=["a", "late"]), 7, '"a" is already provisioned')
    assert geni.states("geni_expires") == before
    assert geni.states() == {"a": "geni_ready", "late": "geni_pending_allocation"}

    renewed = granted(geni.v3("Renew", end, geni_best_effort=True))
    assert (failing(renewed), by_name(renewed, "geni_expires")) == ({"late"}, {**before, "a": end})
    assert failing(granted(geni.act("geni_stop", geni_best_effort=True))) == {"late"}
    made = granted(geni.v3("Provision", on=["a", "late"], geni_best_effort=True))
    assert failing(made["geni_slivers"]) == {"a"}
    geni.wait("geni_notready")


def test_a_second_allocation_stands_beside_the_first(geni):
    lab = geni.start(PAIR).slice
    refused(geni.v3("Allocate", PAIR), 17, "rename it")
    second = geni.allocate(request(["c", "d"], {"cd": ["c", "d"]}))
    assert set(by_name(second["geni_slivers"], ALLOCATION)) == {"c", "d", "cd"}
    assert set(Manifest(second["geni_rspec"]).nodes) == {"c", "d"}

    made = granted(geni.v3("Provision"))
    assert by_name(made["geni_slivers"], ALLOCATION) == every("geni_provisioned", ["c", "d", "cd"])
    granted(geni.act("geni_start", on=["c", "d"]))
    geni.wait("geni_ready")
    manifest = geni.describe()
    assert len({manifest.addresses(node)[0] for node in "abcd"}) == 4
    lab.ssh("c", "ping -c1 -W60 d")


def test_an_allocation_lasts_as_asked_within_its_limit(geni):
    wish = in_seconds(HOUR)
    geni.allocate(SINGLE, geni_end_time=wish)
    geni.allocate(request(["b"]), geni_end_time=in_seconds(DAY))
    expiries = geni.states("geni_expires")
    assert expiries["a"] == wish < expiries["b"] <= in_seconds(2 * HOUR)
    [renewed] = granted(geni.v3("Renew", in_seconds(DAY), on=["a"], geni_extend_alap=True))
    assert expiries["b"] <= renewed["geni_expires"] <= in_seconds(2 * HOUR)

    eventually(lambda: not geni.v3("Renew", in_seconds(2), on=["a"])["output"], "a short renewal")
    eventually(lambda: set(geni.states()) == {"b"}, "the allocation to lapse")


def test_an_update_is_promised_then_cancelled_or_provisioned(geni):
    lab = geni.start(PAIR).slice
    lab.ssh("a", "sleep 600 >/dev/null 2>&1 </dev/null & echo $! > pid")
    wanted = request(["a", "c"], {"ab": ["a", "c"]})

    promised = granted(geni.v3("Update", wanted))
    assert set(Manifest(promised["geni_rspec"]).nodes) == {"a", "c"}
    assert geni.states(ALLOCATION) == {**every("geni_updating"), "c": "geni_allocated"}
    assert by_name(promised["geni_slivers"], NEXT) == {
        **every("geni_provisioned", ["a", "c", "ab"]),
        "b": "geni_unallocated",
    }
    refused(geni.act("geni_stop", on=["a"]), 13, "provision or cancel that first")
    unchanged = granted(geni.v3("Describe", geni_cancelled=True))
    assert by_name(unchanged["geni_slivers"], ALLOCATION) == every("geni_provisioned")

    cancelled = granted(geni.v3("Cancel"))
    assert set(Manifest(cancelled["geni_rspec"]).nodes) == {"a", "b"}
    assert by_name(cancelled["geni_slivers"], ALLOCATION) == {
        **every("geni_provisioned"),
        "c": "geni_unallocated",
    }

    granted(geni.v3("Update", wanted))
    made = granted(geni.v3("Provision"))
    assert by_name(made["geni_slivers"], ALLOCATION)["b"] == "geni_unallocated"
    geni.describe()
    granted(geni.act("geni_start", on=["c"]))
    geni.wait("geni_ready")
    lab.ssh("a", "kill -0 $(cat pid) && ping -c1 -W60 c")


def test_a_manifest_comes_back_as_an_update_that_changes_nothing(geni):
    before = geni.start(SINGLE).slice.manifest
    granted(geni.v3("Update", before.text))
    granted(geni.v3("Provision"))
    after = geni.describe()
    assert after.sliver("a") == before.sliver("a")
    assert [info.attrib for info in after.nodes["a"].findall("{*}geni_sliver_info")] == [
        {"state": "ready"}
    ]


def test_users_are_added_replaced_and_locked_out(geni, alice, bob):
    lab = geni.start(PAIR).slice

    def update(*users, **options):
        return geni.act("geni_update_users", geni_users=list(users), **options)

    granted(update(login_of(bob)))
    as_bob = geni.describe().login("a", "bob")
    assert bob.ssh(as_bob, "id -un").stdout == "bob\n"
    granted(update({**login_of(bob), "keys": [alice.ssh_key]}))
    bob.ssh(as_bob, "true", status=255)
    alice.ssh(as_bob, "true")
    granted(update({**login_of(bob), "keys": []}))
    alice.ssh(as_bob, "true", status=255)
    assert "bob" not in geni.describe().text

    granted(update(login_of(bob, "urn:publicid:IDN+elsewhere.example+user+alice")))
    assert bob.ssh(geni.describe().login("b", "alice2"), "id -un").stdout == "alice2\n"
    assert lab.ssh("b", "id -un") == "alice"

    for spelling in ("geni_updating_users_cancel", "geni_update_users_cancel"):
        granted(geni.act(spelling))
    refused(update(login_of(bob), on=["a"]), 13, "name the slice")
    geni.wait("geni_ready")
    granted(geni.act("geni_stop"))
    refused(update(login_of(bob)), 7, "once it is ready")


def test_urns_must_be_one_slice_or_slivers_of_one(geni, new_slice):
    other = Geni(new_slice())
    geni.allocate(SINGLE)
    other.allocate(SINGLE)
    mine, theirs = geni.slice.manifest.sliver("a"), other.slice.manifest.sliver("a")
    for urns in ([geni.slice.urn, mine], [mine, theirs], [mine.replace("+sliver+", "+node+")]):
        refused(geni.v3("Describe", on=urns), 1, "name one slice")
    refused(geni.v3("Delete", on=[theirs]), 3, f"send one for {other.slice.urn}")
    refused(geni.v3("Describe", on=[mine.rsplit("+", 1)[0] + "+INVALID"]), 12, "no sliver")
    refused(call(geni.user, 3, "Status", [""], [], {}), 1, "`urns` is wrong")
    credentials = [labelled(geni.slice.credential)]
    unknown = {"geni_rspec_version": {"type": "GENI", "version": "9"}}
    refused(call(geni.user, 3, "Describe", [mine], credentials, unknown), 4, "not offered")


def test_an_allocation_is_a_ticket(geni):
    lab = geni.slice
    geni.allocate(PAIR)
    refused(geni.v2("CreateSliver", SINGLE, []), 17, "already has a ticket")
    urn = value(lab.call("Resolve", urn=lab.urn))["ticket_urn"]
    value(lab.call("RedeemTicket", ticket=value(lab.call("Resolve", urn=urn)), keys=lab.keys))
    assert geni.states(ALLOCATION) == every("geni_provisioned")
    assert granted(geni.v2("SliverStatus"))["geni_status"] == "unknown"
    value(lab.call("StartSliver"))
    geni.wait("geni_ready")
    granted(geni.v2("DeleteSliver"))
    assert lab.call("SliverStatus")["code"] == 12


def test_a_ticket_is_an_allocation(geni):
    lab = geni.slice
    ticket = value(lab.call("GetTicket", rspec=PAIR))
    assert geni.states(ALLOCATION) == every("geni_allocated")
    granted(geni.v3("Provision"))
    assert "redeemed" in lab.call("RedeemTicket", ticket=ticket)["output"]
    granted(geni.act("geni_start"))
    lab.wait("ready")
    whole = value(lab.call("Resolve", urn=lab.urn))["sliver_urn"]
    assert geni.states(on=[whole]) == every("geni_ready")


def test_a_shutdown_cuts_access_and_keeps_the_slivers(site, geni):
    assert granted(geni.v3("Shutdown")) is True
    lab = geni.start(SINGLE).slice
    lab.ssh("a", "echo kept > evidence")
    for _ in range(2):
        assert granted(geni.v3("Shutdown")) is True
    lab.ssh("a", "true", status=255)
    for method, *params in [["Status"], ["Delete"], ["Renew", in_seconds(DAY)], ["Allocate", PAIR]]:
        refused(geni.v3(method, *params), 3, "was shut down")
    [resource] = granted(geni.v2("SliverStatus"))["geni_resources"]
    assert "shut down by" in resource["geni_error"]

    site.run("shutdown", lab.name)
    refused(geni.v3("Shutdown", clear=True), 3, "only a Clearinghouse or an administrator")
    site.run("shutdown", lab.name, "--clear")
    geni.wait("geni_ready")
    assert lab.ssh("a", "cat evidence") == "kept"
