"""What a site does when a member of its simulated cluster, or the whole engine, goes away."""

import json
from contextlib import contextmanager

import pytest

from support import eventually, rspecs
from support.client import ask_as_operator
from support.cm import get_ticket, on_sliver, redeem, refused, resolve
from support.machines import asking, free_slots, on, overview, places
from support.oneflow import RUNNING, WARNING, Flow, role
from support.records import Records
from support.simulated import simulated_site
from support.user import value

BUSY, INSUFFICIENT_NODES = 14, 26
MEMBERS = dict.fromkeys(["m1", "m2"], 4096)
OFFLINE = "the machine m2 is offline: the cluster gets no heartbeat from it"
SPREAD = asking(a=on("m1"), b=on("m2"))


@contextmanager
def running(settings=None):
    """A site with six slots on each member, and its engine."""
    settings = {"capacity.overcommit": 1, "pools.stock.size": 0, **(settings or {})}
    with simulated_site(MEMBERS, settings) as (site, engine):
        yield site.start(), engine
        Records(site).assert_consistent()


@pytest.fixture(scope="module")
def shared():
    with running({"lxd.network": "trunk"}) as (site, engine):
        yield site, engine, site.user(), site.user(None, "--admin")


@pytest.fixture
def cluster(shared, stock):
    """The site, its engine and a user. After the test, deleting must give everything back."""
    site, engine, user, _ = shared
    yield site, engine, user
    Records(site).assert_consistent()
    stock(0)
    for slice_ in user.http("GET", "/tessera/v1/slices").json:
        assert user.http("DELETE", f"/tessera/v1/slices/{slice_['name']}").status < 300
    eventually(lambda: free_slots(user) == {"m1": 6, "m2": 6} and not engine.nodes(), "no nodes")


@pytest.fixture
def unjoined():
    """The same for a site of the test's own, which has no network between members."""
    with running() as (site, engine):
        yield site, engine, site.user()


@pytest.fixture
def stock(shared):
    """Sets the pool's size, and waits until it is full."""
    admin = shared[3]

    def fill(size):
        assert admin.http("POST", "/api/v3/config/poolsize", {"stock": size}).status < 300
        eventually(lambda: pool(admin)["ready"] == size, "the stock")

    return fill


def conditions(lab):
    details = lab.status()["details"].values()
    return {it["client_id"]: (it["status"], it["error"]) for it in details}


def errors(site):
    """Of all the site's nodes."""
    slices = json.loads(ask_as_operator(site, "/tessera/v1/slices"))
    return [node["error"] or "" for slice_ in slices for node in slice_["nodes"]]


def wait_for(lab, **statuses):
    def reached():
        return {name: status for name, (status, _) in conditions(lab).items()} == statuses

    eventually(reached, statuses)


def boots(engine, member=None):
    """How often each running instance has been started."""
    return {it.name: it.boots for it in engine.nodes(member) if it.status == "Running"}


def pool(user):
    return user.http("GET", "/api/v3/status").json["pools"]["stock"]


@pytest.mark.parametrize("keeps_running", [False, True], ids=["powered off", "cut off"])
def test_a_lost_members_nodes_fail_and_come_back_with_it(cluster, keeps_running):
    site, engine, user = cluster
    lab = user.slice().create(SPREAD)
    with engine.away("m2", keeps_running=keeps_running, sends_event=keeps_running):
        wait_for(lab, a="ready", b="failed")
        assert conditions(lab)["b"] == ("failed", OFFLINE)
        assert free_slots(user) == {"m1": 5, "m2": 0}
        assert overview(site)[1]["m2"]["status"] == "offline"
        assert b'tessera_machines{status="offline"} 1' in ask_as_operator(site, "/metrics")

        pinned = user.slice().call("GetTicket", rspec=asking(a=on("m2")))
        assert refused(pinned) == INSUFFICIENT_NODES and "is offline" in pinned["output"]
        new = user.slice().create(asking(a="", b=""))
        assert places(new.manifest.text) == {"a": "m1", "b": "m1"}
    wait_for(lab, a="ready", b="ready")
    assert free_slots(user) == {"m1": 3, "m2": 5}
    assert list(boots(engine, "m1").values()) == [1, 1, 1]
    assert list(boots(engine, "m2").values()) == [1 if keeps_running else 2]


@pytest.mark.parametrize("restarts", [False, True], ids=["one run", "across a restart"])
def test_what_was_deleted_meanwhile_goes_when_the_member_returns(cluster, restarts):
    site, engine, user = cluster
    kept = user.slice().create(SPREAD)
    survivors = boots(engine).keys()
    deleted, shrunk = user.slice().create(SPREAD), user.slice().create(SPREAD)
    with engine.away("m2", keeps_running=True):
        wait_for(kept, a="ready", b="failed")
        deleted.delete()
        redeem(shrunk, value(on_sliver(shrunk, "UpdateSliver", rspec=asking(a=on("m1")))))
        if restarts:
            site.kill()
            site.start()
        wait_for(kept, a="ready", b="failed")
        wait_for(shrunk, a="ready")
        assert [len(engine.nodes(member)) for member in MEMBERS] == [2, 3]
        assert overview(site)[1]["m2"]["held"]["nodes"] == 1
        # What the lost member holds takes no room from the other, even if its size is not known.
        get_ticket(user.slice(), rspecs.request("wxyz"))
    wait_for(kept, a="ready", b="ready")
    eventually(lambda: len(engine.nodes("m2")) == 1, "the clean-up")
    assert boots(engine).keys() > survivors and set(boots(engine).values()) == {1}


def test_a_member_that_is_back_before_the_engine_misses_it_gets_its_nodes_started(cluster):
    _, engine, user = cluster
    lab = user.slice().create(SPREAD)
    [name] = boots(engine, "m2")
    engine.refused.clear()
    with engine.away("m2", status="Online"):
        eventually(lambda: f"instances/{name}" in engine.refused, "a look at the node")
    eventually(lambda: boots(engine, "m2") == {name: 2}, "a new boot", 20)
    wait_for(lab, a="ready", b="ready")


def test_a_ticket_for_a_lost_member_is_redeemed_and_its_node_starts_on_its_return(cluster):
    _, engine, user = cluster
    lab = user.slice()
    ticket = get_ticket(lab, SPREAD)
    with engine.away("m2"):
        eventually(lambda: free_slots(user)["m2"] == 0, "the loss")
        redeem(lab, ticket)
        value(lab.call("StartSliver"))
        wait_for(lab, a="ready", b="failed")
    wait_for(lab, a="ready", b="ready")


def test_the_nodes_of_a_member_that_was_removed_fail_and_can_be_deleted(unjoined):
    _, engine, user = unjoined
    lab = user.slice().create(SPREAD)
    engine.expel("m2")
    failed = ("failed", "the machine m2 is not in the cluster")
    eventually(lambda: conditions(lab)["b"] == failed, "the reason")
    assert free_slots(user) == {"m1": 5}
    get_ticket(user.slice(), rspecs.request("vwxyz"))
    lab.delete()
    assert engine.nodes() == []


def test_pools_and_services_refill_on_the_members_that_are_left(cluster, stock):
    _, engine, user = cluster
    stock(2)
    with Flow(user) as flow:
        service = flow.run(role("web", cardinality=2))
        assert [len(boots(engine, member)) for member in MEMBERS] == [2, 2]
        first = set(service.ids("web"))
        with engine.away("m2"):
            eventually(lambda: len(boots(engine, "m1")) == 4, "the replacements")
            eventually(lambda: pool(user)["ready"] == 2, "the stock")
            assert len(first & set(service.wait(RUNNING, web=2).ids("web"))) == 1
            assert any(OFFLINE in line for line in service.log("E"))
        eventually(lambda: engine.nodes("m2") == [], "the clean-up")
        assert list(boots(engine).values()) == [1] * 4


def test_without_a_network_between_members_a_service_moves_as_a_whole(unjoined):
    _, engine, user = unjoined
    with Flow(user) as flow:
        service = flow.run(role("db"), role("web", cardinality=2))
        assert len(boots(engine, "m1")) == 3
        with engine.away("m1"):
            eventually(lambda: len(boots(engine, "m2")) == 3, "the replacements")
            service.wait(RUNNING, db=1, web=2)


def test_a_service_keeps_a_lost_members_vms_until_there_is_room_for_others(cluster):
    _, engine, user = cluster
    with Flow(user) as flow:
        service = flow.run(role("web", cardinality=2, min_vms=2))
        first, [name] = service.ids("web"), boots(engine, "m2")
        filler = user.slice()
        get_ticket(filler, asking(**dict.fromkeys("vwxyz", on("m1"))))
        with engine.away("m2"):
            assert "has room" in service.wait_for_error("wait for its return")
            assert service.wait(WARNING).ids("web") == first
        assert service.wait(RUNNING).ids("web") == first
        assert boots(engine, "m2") == {name: 2}

        with engine.away("m2"):
            service.wait(WARNING)
            filler.delete()
            service.wait(RUNNING, web=2)
            assert len(boots(engine, "m1")) == 2
        assert sum("wait for its return" in line for line in service.log("E")) == 2


@pytest.mark.parametrize("restarts", [False, True], ids=["one run", "across a restart"])
def test_while_the_engine_is_unreachable_reads_answer_and_nothing_is_given_up(
    cluster, stock, restarts
):
    site, engine, user = cluster
    lab = user.slice().create(SPREAD)
    with Flow(user) as flow:
        service = flow.run(role("web", min_vms=1))
        stock(1)
        before, vms = boots(engine), service.ids("web")
        deleted = user.slice().create(rspecs.SINGLE)
        with engine.unreachable():
            if restarts:
                site.kill()
                site.start()
            eventually(lambda: all("cannot be reached" in it for it in errors(site)), "the reason")
            wait_for(lab, a="changing", b="changing")
            assert str(engine.socket) in overview(site)[0]
            assert places(resolve_manifest(lab)) == {"a": "m1", "b": "m2"}
            assert not any(free_slots(user).values())
            assert user.http("POST", "/api/v3/vm/stock").status == 503

            new = user.slice().call("GetTicket", rspec=rspecs.SINGLE)
            assert refused(new) == BUSY and "cannot be reached" in new["output"]
            deleted.delete()
            assert len(engine.nodes()) == len(before) + 1
        wait_for(lab, a="ready", b="ready")
        eventually(lambda: len(engine.nodes()) == len(before), "the clean-up")
        service.wait_for_node("web-0", "ready")
        assert service.wait(RUNNING).ids("web") == vms and service.log("E") == []
        assert boots(engine) == before


def resolve_manifest(lab):
    return value(lab.call("Resolve", urn=resolve(lab)["sliver_urn"]))["manifest"]
