"""The built-in authority by the Common Federation API, with the calls that omni makes."""

import configparser
import itertools
import re
from pathlib import Path

import pytest

from support.federation import Federation, Identity, in_seconds, verifies
from support.geni import AM, Geni, granted, labelled
from support.rspecs import SINGLE
from support.signing import speaks_for
from support.user import Slice, value

PATH = "/federation/2"
PREFIX = "urn:publicid:IDN+localhost"
DAY = 86400
_numbers = itertools.count(1)


def ask(user, method, *subject, credentials=(), **options):
    with user.proxy(PATH) as proxy:
        return getattr(proxy, method)(*subject, list(credentials), options)


def fails(reply, code, reason):
    assert (reply["code"], reason in reply["output"]) == (code, True), reply


def urn_of(user):
    return f"{PREFIX}+user+{user.name}"


def create(user, **fields):
    fields = {"SLICE_NAME": f"cfa{next(_numbers)}", **fields}
    return value(ask(user, "create", "SLICE", fields=fields))


def credential(user, urn, **options):
    [only] = value(ask(user, "get_credentials", urn, **options))
    assert (only["geni_type"], only["geni_version"]) == ("geni_sfa", "3")
    return only["geni_value"]


@pytest.fixture(scope="module")
def tool(site, tmp_path_factory):
    federation = Federation(tmp_path_factory.mktemp("tools"))
    site.run("trust", "add", federation.root.certificate)
    return federation.user(site, "portal", kind="tool")


def test_the_omni_config_names_files_and_services_that_are_there(site):
    user = site.user("omni")
    config = configparser.RawConfigParser()
    config.read(user.folder / "omni_config")
    pg, chapi = config[config["omni"]["default_cf"]], config["tessera-chapi"]
    own = config[config["omni"]["users"]]
    assert (pg["type"], chapi["type"], own["urn"]) == ("pg", "chapi", urn_of(user))
    assert Path(own["keys"]).read_text().strip() == user.ssh_key
    assert Path(pg["cert"]) == Path(chapi["cert"]) == user.folder / "cert.pem"
    with user.proxy(chapi["ch"].removeprefix(site.url)) as proxy:
        assert value(proxy.get_version())["API_VERSIONS"] == {"2": chapi["sa"]}
        [aggregate] = value(proxy.lookup_aggregates({"filter": ["SERVICE_URN", "SERVICE_URL"]}))
    assert aggregate["SERVICE_URL"] == config["omni"]["aggregates"] == site.url + AM
    assert config["aggregate_nicknames"]["tessera"] == "{SERVICE_URN},{SERVICE_URL}".format(
        **aggregate
    )


def test_a_slice_is_created_found_and_renewed(alice, bob):
    end, later = in_seconds(DAY), in_seconds(2 * DAY)
    made = create(alice, SLICE_EXPIRATION=end, SLICE_DESCRIPTION="first")
    urn, name = made["SLICE_URN"], made["SLICE_NAME"]
    assert (urn, made["SLICE_EXPIRATION"]) == (f"{PREFIX}+slice+{name}", end)
    fails(ask(bob, "create_slice", fields={"SLICE_NAME": name.upper()}), 5, "already exists")
    fails(ask(bob, "create", "SLICE", fields={"SLICE_NAME": "a b"}), 3, "not a slice name")

    def update(user, **fields):
        return ask(user, "update", "SLICE", urn, fields=fields)

    value(update(alice, SLICE_EXPIRATION=later.rstrip("Z"), SLICE_DESCRIPTION="second"))
    fails(update(alice, SLICE_EXPIRATION=end), 3, "cannot be shortened")
    fails(update(bob, SLICE_DESCRIPTION="mine"), 2, "not a member")
    spelt = urn.replace("cfa", "CFA")
    match = {"SLICE_URN": [spelt, urn + "-not"], "SLICE_EXPIRED": False}
    found = ask(alice, "lookup", "SLICE", match=match, filter=["SLICE_DESCRIPTION"])
    assert value(found) == {spelt: {"SLICE_DESCRIPTION": "second"}}
    assert value(ask(alice, "lookup_slices", match={**match, "SLICE_EXPIRED": "t"})) == {}
    fails(ask(alice, "lookup", "SLICE", match={"COLOUR": "red"}), 3, "COLOUR is none of")

    document = credential(alice, urn)
    assert document.startswith("<?xml") and f"<expires>{later}</expires>" in document
    assert verifies(document, alice.folder / "ca.pem")


def test_a_project_is_a_sub_authority(alice):
    project = f"{PREFIX}+project+robots"
    made = create(alice, SLICE_PROJECT_URN=project)
    assert made["SLICE_URN"] == f"{PREFIX}:robots+slice+{made['SLICE_NAME']}"
    found = ask(alice, "lookup", "SLICE", match={"SLICE_PROJECT_URN": project})
    assert value(found) == {made["SLICE_URN"]: made}
    foreign = {"SLICE_NAME": "x", "SLICE_PROJECT_URN": project.replace("localhost", "b.example")}
    fails(ask(alice, "create", "SLICE", fields=foreign), 3, "not in this authority's namespace")
    fails(ask(alice, "lookup", "PROJECT"), 100, "no lookup for PROJECT")


def test_only_members_get_a_slices_credential(alice, bob):
    urn = create(alice)["SLICE_URN"]

    def modify(user, **change):
        return ask(user, "modify_membership", "SLICE", urn, **change)

    as_member = {"SLICE_MEMBER": urn_of(bob), "SLICE_ROLE": "MEMBER"}
    fails(ask(bob, "get_credentials", urn), 2, "not a member")
    fails(modify(bob, members_to_add=[as_member]), 2, "not a member")
    fails(modify(alice, members_to_add=[{**as_member, "SLICE_ROLE": "AUDITOR"}]), 3, "full control")
    value(modify(alice, members_to_add=[as_member]))
    assert urn_of(bob) in credential(bob, urn)
    lead = {"SLICE_MEMBER": urn_of(alice), "SLICE_ROLE": "LEAD"}
    assert value(ask(bob, "lookup_members", "SLICE", urn)) == [lead, as_member]
    listed = value(ask(bob, "lookup_for_member", "SLICE", urn_of(bob)))
    assert {one["SLICE_URN"]: one["SLICE_ROLE"] for one in listed}[urn] == "MEMBER"

    fails(modify(bob, members_to_remove=[urn_of(alice)]), 3, "stays a member")
    value(modify(alice, members_to_remove=[urn_of(bob)]))
    fails(ask(bob, "get_credentials", urn), 2, "not a member")
    fails(ask(bob, "get_credentials", urn_of(alice)), 2, "name yourself")


def test_members_look_each_other_up_and_manage_their_own_keys(site, alice):
    user = site.user()
    urn = urn_of(user)
    [member] = value(ask(alice, "lookup", "MEMBER", match={"MEMBER_URN": urn})).values()
    by_uid = ask(alice, "lookup", "MEMBER", match={"MEMBER_UID": member["MEMBER_UID"]})
    assert (value(by_uid), member["MEMBER_USERNAME"]) == ({urn: member}, user.name)

    wanted = {"match": {"KEY_MEMBER": urn}, "filter": ["KEY_PUBLIC", "KEY_PRIVATE"]}
    second = {"KEY_MEMBER": urn, "KEY_PUBLIC": alice.ssh_key}
    fails(ask(alice, "create", "KEY", fields=second), 2, "name yourself")
    added = value(ask(user, "create", "KEY", fields=second))["KEY_ID"]
    fails(ask(user, "create", "KEY", fields=second), 5, "already have this key")
    assert value(ask(alice, "lookup", "KEY", **wanted))[added] == {"KEY_PUBLIC": alice.ssh_key}
    fails(ask(alice, "delete", "KEY", added), 3, "your own keys")
    value(ask(user, "delete", "KEY", added))
    assert value(ask(alice, "lookup_keys", **wanted)) == {urn: [{"KEY_PUBLIC": user.ssh_key}]}


def test_sliver_records_are_what_the_aggregate_holds(alice):
    made = create(alice)
    urn = made["SLICE_URN"]
    geni = Geni(Slice(alice, made["SLICE_NAME"], urn, credential(alice, urn)))

    def recorded():
        return list(
            value(ask(alice, "lookup", "SLIVER_INFO", match={"SLIVER_INFO_SLICE_URN": urn}))
        )

    [sliver] = [one["geni_sliver_urn"] for one in geni.allocate(SINGLE)["geni_slivers"]]
    assert recorded() == [sliver]
    value(ask(alice, "create", "SLIVER_INFO", fields={"SLIVER_INFO_URN": sliver}))
    fails(ask(alice, "delete", "SLIVER_INFO", sliver.replace("localhost", "b")), 100, "its own")
    granted(geni.v3("Delete"))
    assert recorded() == []


def test_an_outsider_is_served_only_as_the_tool_of_an_enrolled_user(alice, tool):
    urn = create(alice)["SLICE_URN"]
    fails(ask(tool, "get_credentials", urn), 2, "is not enrolled here")
    fails(ask(tool, "get_credentials", urn, speaking_for=urn_of(alice)), 2, "no speaks-for")
    herself = Identity(urn_of(alice), alice.folder / "cert.pem", alice.folder / "key.pem", None)
    statement = labelled(speaks_for(herself, tool.identity), "geni_abac", "1")
    document = credential(tool, urn, credentials=[statement], speaking_for=urn_of(alice))
    assert re.search("<owner_urn>(.*?)<", document)[1] == urn_of(alice)
