"""Tickets: signed, one to a slice, and really holding what they promise."""

import contextlib
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import pytest

from support import eventually, rspecs
from support.cm import details, get_ticket, on_sliver, redeem, refused, resolve, start
from support.federation import verifies
from support.geni import Geni
from support.leftovers import Footprint
from support.rspecs import lan
from support.site import Site
from support.user import value

CAPACITY = 4


@pytest.fixture(scope="module")
def small_site_user():
    with contextlib.closing(Site({"capacity.nodes": CAPACITY})) as site:
        yield site.start().user()


@pytest.fixture
def scarce(small_site_user):
    """Two slices at a site that has room for four nodes."""
    labs = [small_site_user.slice() for _ in range(2)]
    yield labs
    for lab in labs:
        lab.call("DeleteSlice", blocking=True)


def free(lab):
    """How many nodes the site could still give to `lab`, which has nothing."""
    tried = (lab.call("GetTicket", rspec=lan(n + 1), impotent=1) for n in range(CAPACITY + 1))
    return sum(reply["code"] == 0 for reply in tried)


def at_once(calls):
    with ThreadPoolExecutor(len(calls)) as pool:
        return sorted(reply["code"] for reply in pool.map(lambda call: call(), calls))


def test_a_ticket_is_a_signed_promise(alice, new_slice):
    lab = new_slice()
    ticket = get_ticket(lab, rspecs.PAIR)
    assert verifies(ticket, alice.folder / "ca.pem")

    body = ElementTree.fromstring(ticket).find("credential")
    order = ["type", "serial", "owner_gid", "target_gid", "uuid", "expires", "ticket"]
    assert [child.tag for child in body] == order
    assert body.findtext("type") == "ticket"
    assert body.findtext("ticket/redeem_before") == body.findtext("expires")
    nodes = body.findall("ticket/{*}rspec/{*}node")
    assert [node.get("client_id") for node in nodes if node.get("component_id")] == ["a", "b"]

    found = resolve(lab)
    assert found.keys() == {"urn", "ticket_urn"}
    assert found["ticket_urn"].endswith(f"+ticket+{body.findtext('serial')}")
    copy = value(lab.call("Resolve", urn=found["ticket_urn"]))
    assert verifies(copy, alice.folder / "ca.pem")
    copied = ElementTree.fromstring(copy).find("credential")
    assert list(map(ElementTree.tostring, copied)) == list(map(ElementTree.tostring, body))
    assert refused(new_slice().call("Resolve", urn=found["ticket_urn"])) == 3
    assert refused(lab.call("SliverStatus")) == refused(lab.call("GetSliver")) == 12
    redeem(lab, copy)


def test_a_redeemed_sliver_waits_to_be_started(new_slice):
    lab = new_slice()
    redeem(lab, get_ticket(lab, rspecs.PAIR))
    assert resolve(lab).keys() == {"urn", "sliver_urn", "manifest"}
    assert set(details(lab).values()) == {("stopped", "notready")}
    lab.ssh("a", "true", status=255)
    start(lab)
    lab.ssh("a", "ping -c1 -W5 b")


def test_a_slice_has_one_ticket_at_a_time(new_slice):
    lab = new_slice()
    first = get_ticket(lab, rspecs.SINGLE)
    for call in ("GetTicket", "CreateSliver"):
        assert refused(lab.call(call, rspec=rspecs.SINGLE)) == 7

    second = value(lab.call("UpdateTicket", ticket=first, rspec=rspecs.PAIR))
    assert refused(lab.call("RedeemTicket", ticket=first)) == 7
    assert refused(lab.call("UpdateTicket", ticket=first, rspec=rspecs.PAIR)) == 7
    assert value(lab.call("ReleaseTicket", ticket=first)) == 0
    assert refused(lab.call("RedeemTicket", ticket=second, keys="none")) == 1

    redeem(lab, second)
    assert lab.manifest.nodes.keys() == {"a", "b"}
    assert refused(lab.call("RedeemTicket", ticket=second)) == 7
    assert value(lab.call("ReleaseTicket", ticket=second)) == 0
    assert len(details(lab)) == 3


def test_a_released_ticket_is_dead_and_may_be_released_again(new_slice):
    lab = new_slice()
    ticket = get_ticket(lab, rspecs.SINGLE)
    urn = resolve(lab)["ticket_urn"]
    for _ in range(2):
        assert value(lab.call("ReleaseTicket", ticket=ticket)) == 0
    assert refused(lab.call("RedeemTicket", ticket=ticket)) == 7
    assert refused(lab.call("UpdateTicket", ticket=ticket, rspec=rspecs.SINGLE)) == 7
    assert refused(lab.call("Resolve", urn=urn)) == 12
    get_ticket(lab, rspecs.SINGLE)


def test_altered_and_foreign_tickets_are_refused(new_slice, scarce):
    lab = new_slice()
    ticket = get_ticket(lab, rspecs.SINGLE)
    bad = {
        "garbage": "<ticket/>",
        "altered": ticket.replace('client_id="a"', 'client_id="z"'),
        "a credential": lab.credential,
        "another slice's": get_ticket(new_slice(), rspecs.SINGLE),
        "another site's": get_ticket(scarce[0], rspecs.SINGLE),
    }
    empty = new_slice()
    for call, unknown in {"UpdateTicket": 12, "RedeemTicket": 1, "ReleaseTicket": 12}.items():
        for why, document in bad.items():
            assert refused(lab.call(call, ticket=document, rspec=rspecs.SINGLE)) == 2, (call, why)
        assert refused(lab.call(call, rspec=rspecs.SINGLE)) == 1
        assert refused(empty.call(call, ticket=ticket, rspec=rspecs.SINGLE)) == unknown
    redeem(lab, ticket)


def test_any_member_may_redeem(alice, bob, new_slice):
    lab = new_slice()
    ticket = get_ticket(lab, rspecs.SINGLE)
    value(alice.sa.BindToSlice(credential=lab.credential, hrn="bob"))
    bobs = value(bob.sa.GetCredential(credential=bob.credential, type="Slice", urn=lab.urn))
    value(bob.cm.RedeemTicket(slice_urn=lab.urn, ticket=ticket, credentials=[bobs]))


def test_a_ticket_holds_capacity_until_it_is_released(scarce):
    lab, rival = scarce
    ticket = get_ticket(lab, lan(3))
    reply = rival.call("CreateSliver", rspec=lan(2))
    assert refused(reply) == 26 and "nodes" in reply["output"] and "1 free" in reply["output"]
    assert refused(rival.call("Resolve", urn=rival.urn)) == 12

    assert refused(lab.call("UpdateTicket", ticket=ticket, rspec=lan(5))) == 26
    assert free(rival) == 1
    ticket = value(lab.call("UpdateTicket", ticket=ticket, rspec=lan(4)))
    assert free(rival) == 0

    def advertised(**members):
        text = value(rival.call("DiscoverResources", **members))
        return len(ElementTree.fromstring(text).findall("{*}node"))

    assert (advertised(), advertised(available=1)) == (1, 0)
    value(lab.call("ReleaseTicket", ticket=ticket))
    assert (free(rival), advertised(available=1)) == (CAPACITY, 1)


def test_a_ticket_holds_capacity_against_the_geni_api_too(scarce):
    lab, rival = scarce
    ticket = get_ticket(lab, lan(3))
    assert "1 free" in Geni(rival).v3("Allocate", lan(2))["output"]
    value(lab.call("ReleaseTicket", ticket=ticket))
    Geni(rival).allocate(lan(2))
    assert free(lab) == 2


def test_releasing_an_update_frees_only_what_it_added(scarce):
    lab, rival = scarce
    redeem(lab, get_ticket(lab, lan(2)))
    for size, left in {3: 1, 1: 2}.items():
        ticket = value(on_sliver(lab, "UpdateSliver", rspec=lan(size)))
        assert free(rival) == left
        value(lab.call("ReleaseTicket", ticket=ticket))
        assert (free(rival), details(lab).keys()) == (2, {"n1", "n2", "lan"})

    assert refused(on_sliver(lab, "UpdateSliver", rspec=lan(5))) == 26
    value(on_sliver(lab, "UpdateSliver", rspec=lan(4)))
    lab.delete()
    assert free(rival) == CAPACITY


def test_a_deleted_sliver_leaves_a_ticket_for_fresh_nodes(scarce):
    lab, rival = scarce
    lab.create(rspecs.PAIR).ssh("a", "touch old")
    footprint = Footprint(lab.user.site, lab.manifest)
    ticket = value(on_sliver(lab, "DeleteSliver"))

    assert verifies(ticket, lab.user.folder / "ca.pem")
    assert (resolve(lab).keys(), free(rival)) == ({"urn", "ticket_urn"}, 2)
    redeem(lab, ticket)
    start(lab)
    lab.ssh("a", "test ! -e old && ping -c1 -W5 b")
    eventually(lambda: not footprint.is_running, "the old nodes to end")


def test_of_simultaneous_redemptions_one_wins(new_slice):
    lab = new_slice()
    ticket = get_ticket(lab, rspecs.PAIR)
    assert at_once([lambda: lab.call("RedeemTicket", ticket=ticket)] * 6) == [0] + [7] * 5
    assert len(details(lab)) == 3


def test_of_simultaneous_requests_for_one_slice_one_wins(new_slice):
    lab = new_slice()
    assert at_once([lambda: lab.call("GetTicket", rspec=rspecs.SINGLE)] * 6) == [0] + [7] * 5


def test_simultaneous_requests_do_not_oversell(small_site_user):
    labs = [small_site_user.slice() for _ in range(6)]
    calls = [lambda lab=lab: lab.call("GetTicket", rspec=rspecs.PAIR) for lab in labs]
    try:
        assert at_once(calls) == [0, 0, 26, 26, 26, 26]
    finally:
        for lab in labs:
            lab.call("DeleteSlice")


def test_impotent_calls_answer_in_full_and_change_nothing(scarce):
    lab, rival = scarce

    def state():
        found = lab.call("Resolve", urn=lab.urn)["value"] or {}
        return found.get("sliver_urn"), found.get("ticket_urn"), free(rival)

    def rehearse(method, code=0, **members):
        before = state()
        reply = lab.call(method, impotent=1, **members)
        assert (reply["code"], state()) == (code, before), reply
        return reply["value"]

    assert len(rehearse("CreateSliver", rspec=lan(2))) == 2
    rehearse("CreateSliver", 26, rspec=lan(5))
    sham = rehearse("GetTicket", rspec=lan(1))

    ticket = value(lab.call("GetTicket", rspec=lan(2), impotent=False))
    refused(lab.call("RedeemTicket", ticket=sham))
    refused(lab.call("RedeemTicket", ticket=rehearse("UpdateTicket", ticket=ticket, rspec=lan(3))))
    assert len(rehearse("RedeemTicket", ticket=ticket)) == 2

    redeem(lab, ticket)
    sliver = resolve(lab)["sliver_urn"]
    rehearse("UpdateSliver", sliver_urn=sliver, rspec=lan(4))
    rehearse("DeleteSliver", sliver_urn=sliver)
    assert len(details(lab)) == 3
