"""Which member of a cluster each node gets, on a simulated engine."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from support import eventually, rspecs
from support.cm import get_ticket, on_sliver, redeem, refused, start
from support.machines import WHOLE, advertised, asking, free_slots, on, overview, places
from support.openapi import Description
from support.records import Records
from support.simulated import simulated_site
from support.user import value

BAD_ARGS, INSUFFICIENT_NODES = 1, 26
MEMBERS = {"m1": 4096, "m2": 2048, "whole": 4096}
SETTINGS = {"capacity.overcommit": 1, "capacity.exclusive": ["wh*"]}
# Nodes of 512 MiB, in three quarters of each member's memory.
SLOTS = {"m1": 6, "m2": 3, "whole": 6}


@pytest.fixture(scope="module")
def cluster():
    with simulated_site(MEMBERS, SETTINGS) as (site, engine):
        yield site.start(), engine


@pytest.fixture(scope="module")
def site(cluster):
    return cluster[0]


@pytest.fixture(scope="module")
def engine(cluster):
    return cluster[1]


@pytest.fixture(scope="module")
def mira(site):
    return site.user("mira")


@pytest.fixture
def new_lab(site, engine, mira):
    """Registers slices. After the test, deleting them must give everything back."""
    labs = []

    def register():
        labs.append(mira.slice())
        return labs[-1]

    yield register
    Records(site).assert_consistent()
    for lab in labs:
        lab.call("DeleteSlice", blocking=True)
    assert free_slots(mira) == SLOTS
    assert engine.nodes() == []


def any_nodes(count):
    return rspecs.request([f"n{number}" for number in range(count)])


def sized(memory_mib):
    xen = f'<xen xmlns="http://www.protogeni.net/resources/rspec/ext/emulab/1" ram="{memory_mib}"/>'
    return f'<sliver_type name="default-vm">{xen}</sliver_type>'


def refusal(lab, rspec, code=INSUFFICIENT_NODES):
    reply = lab.call("GetTicket", rspec=rspec)
    assert refused(reply) == code, reply
    return reply["output"]


def test_each_member_is_advertised_with_what_it_has_free(site, mira, new_lab):
    machine = advertised(mira)["m2"]
    assert machine.get("component_id") == "urn:publicid:IDN+localhost+node+m2"
    hardware = {"architecture": "x86_64", "cores": "8", "memory_mib": "2048"}
    assert machine.find("{*}machine").attrib == hardware
    assert free_slots(mira) == SLOTS

    get_ticket(new_lab(), asking(a=on("m1"), b=on("m2"), inside={"b": sized(1100)}))
    assert free_slots(mira) == {"m1": 5, "m2": 0, "whole": 6}
    assert advertised(mira)["m2"].find("{*}slots").get("total") == "3"
    assert advertised(mira, available=True).keys() == {"m1", "whole"}
    shown = overview(site)[1]["m2"]
    assert shown["held"] == {"nodes": 1, "memory_mib": 1100}
    assert shown["limits"] == {"nodes": 2000, "memory_mib": 1536}


def test_the_openapi_description_is_what_is_served(site, mira, new_lab):
    description, admin = Description("cluster"), site.user(None, "--admin")
    description.check_routes(admin, "tessera/cluster.rs")
    get_ticket(new_lab(), asking(a="", b=WHOLE))
    for user, auth, status in [
        (admin, "certificate", 200),
        (mira, "certificate", 403),
        (mira, None, 401),
    ]:
        reply = user.http("GET", "/tessera/v1/cluster", auth=auth)
        assert reply.status == status
        description.check_reply("GET", "/cluster", reply)
        reply = user.http("POST", "/tessera/v1/cluster/probe", auth=auth)
        assert reply.status == status
        description.check_reply("POST", "/cluster/probe", reply)


def test_nodes_run_where_their_ticket_said_even_if_the_rest_has_filled(engine, new_lab):
    lab = new_lab()
    ticket = get_ticket(lab, any_nodes(3))
    assert Counter(places(ticket).values()) == {"m1": 2, "m2": 1}
    assert engine.nodes() == []
    get_ticket(new_lab(), any_nodes(sum(SLOTS.values()) - 3))
    assert refused(new_lab().call("GetTicket", rspec=rspecs.SINGLE))

    redeem(lab, ticket)
    assert places(lab.manifest.text) == places(ticket)
    start(lab)
    number = {name: lab.manifest.sliver(name).rpartition("+")[2] for name in lab.manifest.nodes}
    running = {it.name.rpartition("-")[2]: it.location for it in engine.nodes()}
    assert running == {number[name]: member for name, member in places(ticket).items()}


def test_a_pinned_node_gets_its_member_or_a_refusal_that_names_it(new_lab):
    # The others must not take the room that the pinned ones need.
    pinned = dict.fromkeys("xyz", on("m2"))
    found = places(get_ticket(new_lab(), asking(a="", b="", c="", **pinned)))
    assert found == dict.fromkeys("abc", "m1") | dict.fromkeys("xyz", "m2")
    said = refusal(new_lab(), asking(a=on("m2")))
    assert "the machine m2" in said and "room for 0 more MiB of memory" in said


def test_a_machine_of_another_testbed_becomes_any_with_a_warning(new_lab):
    reply = new_lab().call("GetTicket", rspec=asking(a=on("pc42")))
    assert places(value(reply)) == {"a": "m1"}
    assert "pc42" in reply["output"]


def test_a_node_must_fit_on_one_member(new_lab):
    assert 'has room for node "a"' in refusal(new_lab(), asking(a="", inside={"a": sized(4000)}))


def test_an_update_leaves_nodes_where_they_are(new_lab):
    lab = new_lab().create(asking(a=on("m2")))
    moved = on_sliver(lab, "UpdateSliver", rspec=asking(a=on("m1")))
    assert refused(moved) == BAD_ARGS and "m2" in moved["output"]
    grown = on_sliver(lab, "UpdateSliver", rspec=asking(a="", inside={"a": sized(2000)}))
    assert refused(grown) == INSUFFICIENT_NODES and "the machine m2" in grown["output"]
    ticket = value(on_sliver(lab, "UpdateSliver", rspec=asking(a="", b="")))
    assert places(ticket) == {"a": "m2", "b": "m1"}


def test_an_exclusive_node_has_a_member_to_itself(site, mira, new_lab):
    offered = {name: it.get("exclusive") for name, it in advertised(mira).items()}
    assert offered == {"m1": "false", "m2": "false", "whole": "true"}
    lab = new_lab().create(asking(a="", b=WHOLE))
    assert places(lab.manifest.text) == {"a": "m1", "b": "whole"}
    assert lab.manifest.nodes["b"].get("exclusive") == "true"
    assert free_slots(mira)["whole"] == 0 and overview(site)[1]["whole"]["exclusive"]

    other = new_lab()
    assert "an exclusive node has it" in refusal(other, asking(a=on("whole")))
    assert "no whole machine is free" in refusal(other, asking(a=WHOLE))
    assert "no machine that is online has room" in refusal(other, any_nodes(9))
    lab.delete()
    assert places(get_ticket(other, asking(a=WHOLE))) == {"a": "whole"}


def test_a_member_that_is_offered_whole_is_shared_last(mira, new_lab):
    assert "whole" not in places(get_ticket(new_lab(), any_nodes(9))).values()
    assert places(get_ticket(new_lab(), rspecs.SINGLE)) == {"a": "whole"}
    assert advertised(mira)["whole"].get("exclusive") == "false"
    assert "other nodes are on it" in refusal(new_lab(), asking(a=f"{WHOLE} {on('whole')}"))


def test_an_exclusive_node_shares_a_member_that_is_not_offered_whole(mira, new_lab):
    reply = new_lab().call("CreateSliver", rspec=asking(a=f"{WHOLE} {on('m1')}"))
    assert rspecs.Manifest(value(reply)[1]).nodes["a"].get("exclusive") == "false"
    assert "is not offered whole" in reply["output"]
    assert free_slots(mira)["m1"] == 5


def test_without_a_network_between_members_linked_nodes_stay_together(new_lab):
    chain = {"ab": ["a", "b"], "bc": ["b", "c"], "cd": ["c", "d"]}
    assert set(
        places(get_ticket(new_lab(), asking(chain, **dict.fromkeys("abcd", "")))).values()
    ) == {"m1"}
    pair = {"ab": ["a", "b"]}
    assert places(get_ticket(new_lab(), asking(pair, a="", b=on("m2")))) == {"a": "m2", "b": "m2"}
    assert "lxd.network" in refusal(new_lab(), asking(pair, a=on("m1"), b=on("m2")), BAD_ARGS)


def test_requests_at_once_fill_each_member_exactly(mira, new_lab):
    labs = [new_lab() for _ in range(sum(SLOTS.values()) + 3)]
    with ThreadPoolExecutor(8) as threads:
        replies = list(threads.map(lambda lab: lab.call("GetTicket", rspec=rspecs.SINGLE), labs))
    assert Counter(places(it["value"])["a"] for it in replies if it["code"] == 0) == SLOTS


def test_a_member_that_the_operator_has_closed_keeps_its_nodes_and_gets_no_more(
    site, engine, mira, new_lab
):
    lab = new_lab().create(asking(a=on("m1")))
    engine.configure("m1", {"scheduler.instance": "manual"})
    try:
        eventually(lambda: overview(site)[1]["m1"]["status"] == "closed", "m1 to close")
        assert free_slots(mira)["m1"] == 0
        assert places(get_ticket(new_lab(), rspecs.SINGLE)) == {"a": "m2"}
        assert "scheduler.instance is manual" in refusal(new_lab(), asking(a=on("m1")))
        assert lab.status()["status"] == "ready"
    finally:
        engine.configure("m1", {})
        eventually(lambda: free_slots(mira)["m1"], "m1 to open")
