"""Joining a federation: its users at the AM API, and the operator's commands and settings."""

import json
from dataclasses import replace

import pytest

from support.federation import Federation, in_seconds, verifies
from support.geni import AM, GENI_3, Geni, call, granted, labelled, list_resources, refused
from support.rspecs import PAIR, SINGLE, Manifest, lan, request
from support.signing import delegate, revoke, speaks_for, weaken
from support.user import value

DAY = 86400


def joined(site, folder):
    federation = Federation(folder)
    site.run("trust", "add", federation.root.certificate)
    return federation


@pytest.fixture(scope="module")
def federation(site, tmp_path_factory):
    return joined(site, tmp_path_factory.mktemp("federation"))


@pytest.fixture(scope="module")
def mira(site, federation):
    return federation.user(site, "mira")


@pytest.fixture(scope="module")
def noor(site, federation):
    return federation.user(site, "noor")


@pytest.fixture(scope="module")
def lab(federation, mira):
    """One of mira's slices, in a sub-authority, with a node running."""
    geni = Geni(federation.slice(mira)).start(SINGLE)
    yield geni.slice
    granted(geni.v3("Delete"))


def holding(lab, user, credential):
    return Geni(replace(lab, user=user, credential=credential))


def test_an_outside_user_logs_in_and_keeps_a_node_no_longer_than_the_credential(lab):
    assert lab.ssh("a", "id -un") == "mira"
    assert f"<expires>{lab.manifest.root.get('expires')}</expires>" in lab.credential
    refused(Geni(lab).v3("Renew", in_seconds(2 * DAY)), 19, "past the credential's end")


def test_a_refused_credential_is_told_why(federation, lab, mira, noor):
    def signed(**terms):
        return federation.credential(mira.identity, lab.identity, **terms)

    good = lab.credential
    for user, credential, reason in [
        (mira, good[1:], "is malformed"),
        (mira, good.replace("<signatures>", "<foo/><signatures>"), '"foo" does not belong'),
        (mira, good.replace("<name>*", "<name>pi"), "changed after it was signed"),
        (mira, signed(expires=in_seconds(-1)), "expired at"),
        (mira, signed(signer=mira.identity), "is not an authority over its target"),
        (mira, signed(privileges=["info"]), "lacks the privilege"),
        (mira, mira.credential, f"send one for {lab.urn}"),
        (noor, good, "send one of your own"),
    ]:
        refused(holding(lab, user, credential).v2("DeleteSliver"), 3, reason)


def test_a_delegate_gets_what_was_passed_on_and_no_more(lab, mira, noor):
    passed = delegate(lab.credential, mira.identity, noor.identity)
    assert holding(lab, noor, passed).states() == {"a": "geni_ready"}
    granted(call(noor, 3, "Status", [lab.urn], [labelled(passed, "geni_unknown", "0")], {}))
    refused(holding(lab, noor, passed).v3("Delete"), 3, "lacks the privilege")
    refused(holding(lab, mira, passed).v3("Status"), 3, "send one of your own")
    for user, credential, reason in [
        (
            mira,
            delegate(passed, noor.identity, mira.identity, expires=in_seconds(600)),
            "delegable",
        ),
        (noor, delegate(lab.credential, noor.identity, noor.identity), "the parent's owner"),
    ]:
        refused(holding(lab, user, credential).v3("Status"), 3, reason)


def test_a_tool_speaks_for_a_user(site, federation, lab, mira, noor):
    tool = federation.user(site, "portal", kind="tool")
    statement = labelled(speaks_for(mira.identity, tool.identity), "geni_abac", "1")
    both, as_mira = [statement, labelled(lab.credential)], {"geni_speaking_for": mira.identity.urn}
    granted(call(tool, 3, "Status", [lab.urn], both, as_mira))
    granted(call(tool, 2, "SliverStatus", lab.urn, [c["geni_value"] for c in both], as_mira))
    for caller, credentials, options, reason in [
        (tool, both, {}, "send one of your own"),
        (tool, both[1:], as_mira, "no speaks-for credential"),
        (tool, both[:1], as_mira, "grants nothing here"),
        (noor, both, as_mira, "for another key"),
    ]:
        refused(call(caller, 3, "Status", [lab.urn], credentials, options), 3, reason)


def test_changes_of_trust_reach_an_open_connection(site, tmp_path):
    federation = Federation(tmp_path)
    user = federation.user(site, "ines")
    credential = federation.slice(user).credential
    with user.proxy(f"{AM}/3.0") as proxy:

        def ask():
            return proxy.ListResources([credential], {"geni_rspec_version": GENI_3})

        refused(ask(), 3, "`tessera trust add`")
        connection = proxy("transport")._connection[1].sock
        site.run("trust", "add", federation.root.certificate)
        granted(ask())
        assert federation.name in site.run("trust", "ls").stdout

        site.run("trust", "add", revoke(federation.project))
        refused(ask(), 3, f"{federation.project.urn} is revoked")
        [crl] = [e for e in site.json("trust", "ls") if e["kind"] == "crl"]
        site.run("trust", "rm", crl["fingerprint"])
        granted(ask())
        site.run("trust", "add", revoke(user.identity))
        refused(ask(), 3, f"{user.identity.urn} is revoked")

        site.run("trust", "rm", federation.name)
        refused(ask(), 3, "does not lead to a trusted root")
        assert proxy("transport")._connection[1].sock is connection
    assert "no root or CRL matches" in site.run("trust", "rm", federation.name, status=1).stderr


def test_only_another_federations_root_can_be_trusted(site, federation, mira, tmp_path):
    (tmp_path / "junk").write_text("hello")
    for file, reason in [
        (mira.identity.certificate, "not an authority's CA certificate"),
        (federation.issue(None, "localhost:sub", "authority", "sa").certificate, "overlaps"),
        (tmp_path / "junk", "not a certificate or a CRL"),
    ]:
        assert reason in site.run("trust", "add", file, status=1).stderr


def test_a_revoked_user_is_out_at_once_until_renewed(site, tmp_path):
    user = site.user()
    credential = user.credential
    with user.proxy(AM) as proxy:
        granted(proxy.GetVersion())
        site.run("user", "revoke", user.name)
        refused(proxy.GetVersion(), 3, "is revoked")
        [listed] = [one for one in site.json("user", "ls") if one["name"] == user.name]
        assert listed["revoked"]
        site.run("user", "renew", user.name, "--out", tmp_path / "renewed")
        refused(proxy.GetVersion(), 3, "is revoked")
    renewed = type(user)(site, user.name, tmp_path / "renewed")
    granted(list_resources(renewed))
    refused(list_resources(renewed, [credential]), 3, "owner is refused")


def test_weak_certificates_work_behind_the_setting_that_the_refusal_names(new_site, tmp_path):
    site = new_site(nodes=2).start()
    federation = joined(site, tmp_path)
    styles = [(1024, "sha256"), (2048, "sha1"), (1024, "md5")]
    users = [weaken(federation.user(site, digest), bits, digest) for bits, digest in styles]
    for user in users:
        refused(list_resources(user), 3, "trust.allow_weak_certificates")
    site.stop()
    site.configure({"trust.allow_weak_certificates": True})
    site.start()
    for user in users:
        granted(list_resources(user))


def test_the_aggregate_runs_under_a_federations_certificate_and_a_public_name(new_site, tmp_path):
    site = new_site(nodes=4)
    site.run("init", "--authority", "lab.example", "--hostname", "testbed.lab.example")
    federation = joined(site, tmp_path)
    own = federation.issue(federation.root, f"{federation.name}:lab", "authority", "am")
    (site.data / "am.pem").write_text(own.pem)
    site.configure({"trust.aggregate_certificate": "am.pem", "trust.aggregate_key": str(own.key)})
    user = federation.user(site.start(), "mira")

    version = granted(call(user, 3, "GetVersion"))
    assert version["urn"] == own.urn
    assert version["url"] == f"https://testbed.lab.example:{site.port}{AM}/3.0"
    lab = Geni(federation.slice(user)).start(SINGLE).slice
    assert lab.manifest.nodes["a"].get("component_manager_id") == own.urn
    assert lab.manifest.sliver("a").startswith(f"urn:publicid:IDN+{federation.name}:lab+sliver+")
    assert lab.manifest.login("a", "mira")["hostname"] == "testbed.lab.example"
    credential = value(lab.call("GetSliver"))
    assert verifies(credential, federation.root.certificate)
    assert holding(lab, user, credential).states() == {"a": "geni_ready"}


def test_slices_users_and_authorities_get_their_shares(new_site, tmp_path):
    limits = {"nodes_per_slice": 3, "nodes_per_user": 4, "nodes_per_authority": 5}
    settings = {f"limits.{name}": limit for name, limit in limits.items()}
    site = new_site({**settings, "leases.max_days": 1, "capacity.nodes": 7}, nodes=10).start()
    federation, local = joined(site, tmp_path), site.user()
    mira, noor = federation.user(site, "mira"), federation.user(site, "noor")
    first, second, third = (
        Geni(federation.slice(user, expires=in_seconds(5 * DAY))) for user in (mira, mira, noor)
    )

    def advertised(**options):
        nodes = Manifest(granted(list_resources(local, **options))).root.findall("{*}node")
        return [(n.find("{*}available").get("now"), n.find("{*}slots").get("free")) for n in nodes]

    first.allocate(lan(3))
    refused(first.v3("Allocate", request(["more"])), 6, "the limit is 3")
    refused(second.v3("Allocate", PAIR), 6, f"{mira.identity.urn} has 1 free of 4")
    second.allocate(SINGLE)
    refused(third.v2("CreateSliver", PAIR, []), 6, f"users of {federation.name} have 1 free of 5")
    assert advertised() == [("true", "3")]
    Geni(local.slice()).allocate(lan(3))
    assert (advertised(), advertised(geni_available=True)) == ([("false", "0")], [])

    granted(first.v3("Delete", on=["n1", "n2"]))
    third.allocate(PAIR)
    [sliver] = granted(second.v3("Provision"))["geni_slivers"]
    assert in_seconds(DAY - 3600) < sliver["geni_expires"] <= in_seconds(DAY)
    refused(second.v3("Renew", in_seconds(2 * DAY)), 19, "past this site's limit")


def test_inspect_says_who_may_do_what_and_why_not(site, alice, federation, lab, mira, noor):
    file = federation.folder / "inspected.xml"

    def inspect(document, *flags, status=0):
        file.write_text(document)
        return site.run("credential", "inspect", file, *flags, status=status).stdout

    end = in_seconds(1800)
    said = inspect(delegate(lab.credential, mira.identity, noor.identity, expires=end))
    issued, delegated = said.split(f"Delegated by {mira.identity.urn}")
    assert f"Issued by {federation.project.urn}" in issued and "renew and delete" in issued
    assert noor.identity.urn in delegated and "see its slivers, but not change them" in delegated
    assert f"accepts it until {end}" in delegated

    stale = federation.credential(mira.identity, lab.identity, expires="2020-01-01T00:00:00Z")
    assert "refuses it: the credential expired at 2020" in inspect(stale, status=1)
    assert "refuses it: the credential is malformed" in inspect("hello", status=1)
    report = json.loads(inspect(lab.credential, "--json", "--as", alice.folder))
    assert (report["verdict"], report["steps"][0]["target"]) == ("accepted", lab.urn)
