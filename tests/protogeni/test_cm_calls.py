"""The Component Manager's minimal level: wire forms, and each call's failure codes."""

import xmlrpc.client
import zlib
from dataclasses import replace
from datetime import UTC, datetime, timedelta, timezone
from xml.etree import ElementTree

import pytest

from support import rspecs
from support.cm import refused, resolve
from support.federation import in_seconds
from support.rspecs import Manifest
from support.user import value

HERE = "urn:publicid:IDN+localhost"
DAY = 86400
SLICE_CALLS = {
    "CreateSliver": {"rspec": rspecs.SINGLE},
    "GetTicket": {"rspec": rspecs.SINGLE},
    "UpdateTicket": {"rspec": rspecs.SINGLE, "ticket": "x"},
    "RedeemTicket": {"ticket": "x"},
    "ReleaseTicket": {"ticket": "x"},
    "RenewSlice": {},
    "StartSliver": {},
    "StopSliver": {},
    "RestartSliver": {},
    "DeleteSlice": {},
    "GetSliver": {},
    "BindToSlice": {"keys": []},
    "SliverStatus": {},
    "WaitForStatus": {"status": "ready", "timeout": 1},
    "Shutdown": {},
}


@pytest.fixture(scope="module")
def lab(alice):
    made = alice.slice().create(rspecs.PAIR)
    yield made
    made.delete()


@pytest.mark.parametrize("path", ["cm", "cm/2.0"])
def test_get_version(alice, path):
    with alice.proxy(f"/protogeni/xmlrpc/{path}") as cm:
        reply = cm.GetVersion()
        assert reply == cm.GetVersion({"unknown": "member"})
    assert reply.keys() == {"code", "value", "output"} and reply["output"] == ""
    version = value(reply)
    assert (version["api"], version["level"], version["output_rspec"]) == (2, 1, "2")
    for versions in (version["input_rspec"], version["ad_rspec"]):
        assert set(versions) == {"0.1", "0.2", "2", "3", "PG 0.1", "PG 0.2", "PG 2"}


@pytest.mark.parametrize("method", SLICE_CALLS)
def test_checks_that_all_slice_calls_share(lab, alice, bob, method):
    good = {"slice_urn": lab.urn, "credentials": [lab.credential], **SLICE_CALLS[method]}

    def code(user=alice, without=None, **changed):
        members = {name: given for name, given in {**good, **changed}.items() if name != without}
        return refused(getattr(user.cm, method)(**members))

    assert code(without="slice_urn") == code(slice_urn="not a urn") == 1
    assert code(without="credentials") == code(credentials=[]) == 1
    assert code(credentials=lab.credential) == code(credentials=["<junk"]) == 1
    assert code(bob) == code(credentials=[alice.credential]) == 3
    assert code(slice_urn=f"{HERE}+slice+another") == 3


def test_codes_for_a_slice_that_has_nothing_here(new_slice):
    empty = new_slice()
    codes = {"RenewSlice": 1, "StartSliver": 1, "StopSliver": 1, "RestartSliver": 1}
    codes |= {"BindToSlice": 1, "DeleteSlice": 12, "GetSliver": 12, "SliverStatus": 12}
    codes |= {"WaitForStatus": 12, "Shutdown": 0}
    assert {call: empty.call(call, **SLICE_CALLS[call])["code"] for call in codes} == codes
    absent = {"sliver_urn": f"{HERE}+sliver+999999", "rspec": rspecs.SINGLE}
    assert refused(empty.call("UpdateSliver", **absent)) == 1
    assert refused(empty.call("DeleteSliver", **absent)) == 12


@pytest.mark.parametrize("method", ["CreateSliver", "GetTicket"])
def test_bad_requests_leave_nothing(new_slice, method):
    def expiring(seconds):
        return rspecs.request(["a"], attributes=f'expires="{in_seconds(seconds)}"')

    empty = new_slice()
    cases = {
        "not well formed": (rspecs.SINGLE[:-3], 2),
        "no node id": (rspecs.SINGLE.replace(' client_id="a"', ""), 1),
        "one id twice": (rspecs.request(["a", "a"]), 1),
        "no such interface": (rspecs.PAIR.replace('_ref client_id="a', '_ref client_id="z'), 1),
        "ends too soon": (expiring(60), 1),
        "outlasts the slice": (expiring(8 * DAY), 1),
        "not a string": (["rspec"], 1),
    }
    found = {}
    for why, (rspec, _) in cases.items():
        found[why] = empty.call(method, rspec=rspec, impotent=1)["code"]
    assert found == {why: code for why, (_, code) in cases.items()}
    for rspec, _ in cases.values():
        refused(empty.call(method, rspec=rspec))
    assert refused(empty.call("Resolve", urn=empty.urn)) == 12


def test_a_substitution_is_reported_or_at_a_strict_site_refused(new_slice, new_site):
    pinned = rspecs.SINGLE.replace('"a"', f'"a" component_id="{HERE}+node+pc9"')
    imaged = '<sliver_type name="default-vm"><disk_image name="plan9"/></sliver_type>'
    lenient, strict = new_slice(), new_site({"rspec.strict": True}).start().user().slice()
    for asked, rspec in {"pc9": pinned, "plan9": rspecs.request("a", inside={"a": imaged})}.items():
        replies = [lab.call("GetTicket", rspec=rspec, impotent=1) for lab in (lenient, strict)]
        assert [reply["code"] for reply in replies] == [0, 1]
        assert all(asked in reply["output"] for reply in replies)


def test_nodes_for_other_aggregates_are_built_only_if_adopted(new_slice):
    theirs = 'component_manager_id="urn:publicid:IDN+elsewhere.example+authority+cm"'
    asked = {"rspec": rspecs.SINGLE.replace('"a"', f'"a" {theirs}'), "impotent": 1}
    lab = new_slice()
    assert refused(lab.call("CreateSliver", **asked)) == 1
    assert Manifest(value(lab.call("CreateSliver", tessera_adopt=True, **asked))[1]).sliver("a")


def test_each_shortage_has_its_code(new_site):
    limits = {"capacity.links": 1, "capacity.memory_mib": 1024, "capacity.overcommit": 1}
    user = new_site({**limits, "limits.slices_per_user": 1}).start().user()
    lab = user.slice()
    shortages = {
        "links": (rspecs.request("ab", {"one": "ab", "two": "ab"}), 6),
        "memory": (rspecs.lan(3), 27),
    }
    for lacking, (rspec, code) in shortages.items():
        reply = lab.call("CreateSliver", rspec=rspec)
        assert refused(reply) == code and lacking in reply["output"]
    value(lab.call("GetTicket", rspec=rspecs.SINGLE))
    assert refused(user.slice().call("GetTicket", rspec=rspecs.SINGLE)) == 6


def test_a_second_sliver_is_refused(lab):
    assert refused(lab.call("CreateSliver", rspec=rspecs.SINGLE)) == 7
    assert refused(lab.call("GetTicket", rspec=rspecs.SINGLE)) == 7


def test_every_form_of_keys(new_slice, alice, bob):
    key = {"type": "ssh", "key": alice.ssh_key}
    empty = new_slice()

    def create(keys):
        return empty.call("CreateSliver", rspec=rspecs.SINGLE, keys=keys, impotent=True)

    def logins(keys):
        found = Manifest(value(create(keys))[1]).root.findall(".//{*}login")
        return [login.get("username") for login in found]

    assert logins([key]) == ["alice"]
    assert logins([{"urn": f"{HERE}+user+bob", "keys": [key]}]) == ["bob"]
    assert logins([{"urn": f"{HERE}+user+bob", "login": "dopey", "keys": [key]}]) == ["dopey"]
    assert logins([{"urn": f"{HERE}+user+bob", "keys": [bob.ssh_key]}]) == ["bob"]
    assert logins([{"login": name, "keys": [key]} for name in ("ann", "ben")]) == ["ann", "ben"]
    for bad in ("key", [{"type": "ssh", "key": "junk"}], [{"login": "../x", "keys": [key]}], [7]):
        assert refused(create(bad)) == 1, bad


def test_discover_resources(alice):
    def discover(**members):
        return alice.cm.DiscoverResources(credentials=[alice.credential], **members)

    def namespace(**members):
        return ElementTree.fromstring(value(discover(**members))).tag[1:].split("}")[0]

    assert (
        namespace() == namespace(available=True) == namespace(compress=False) == rspecs.PROTOGENI2
    )
    assert namespace(rspec_version=3) == namespace(rspec_version="3") == rspecs.GENI3
    assert namespace(rspec_version=0.1).endswith("/0.1")
    assert namespace(rspec_version="PG 0.2").endswith("/0.2")
    for flag in (1, True):
        packed = value(discover(compress=flag)).data
        assert ElementTree.fromstring(zlib.decompress(packed)).get("type") == "advertisement"
    assert refused(discover(rspec_version="4")) == 1
    assert refused(alice.cm.DiscoverResources()) == 1


def test_resolve_knows_every_name_in_a_manifest(lab, alice):
    found = resolve(lab)
    assert found.keys() == {"urn", "sliver_urn", "manifest"}
    whole = value(lab.call("Resolve", urn=found["sliver_urn"]))
    assert Manifest(whole["manifest"]).nodes.keys() == {"a", "b"}

    for element in lab.manifest.root.findall(".//*[@sliver_id]"):
        part = value(lab.call("Resolve", urn=element.get("sliver_id")))
        assert element.get("sliver_id") in part["manifest"]

    urn = lab.manifest.nodes["a"].get("component_id")
    node = value(alice.cm.Resolve(urn=urn, credentials=[alice.credential]))
    assert (node["urn"], node["hostname"]) == (urn, "localhost")
    assert ElementTree.fromstring(node["rspec"]).tag.endswith("/0.1}rspec")


def test_resolve_refusals(lab, new_slice):
    stranger = new_slice()
    cases = {
        "nonsense": 1,
        "urn:publicid:IDN+elsewhere.example+node+pc1": 2,
        lab.urn: 3,
        resolve(lab)["sliver_urn"]: 3,
        lab.manifest.sliver("a"): 3,
        **{f"{HERE}+{kind}+999999": 12 for kind in ("node", "sliver", "ticket", "widget")},
    }
    assert {urn: refused(stranger.call("Resolve", urn=urn)) for urn in cases} == cases


def test_a_sliver_credential_stands_for_its_slice_alone(lab, new_slice):
    credential = value(lab.call("GetSliver"))
    target = ElementTree.fromstring(credential).findtext("credential/target_urn")
    assert target == resolve(lab)["sliver_urn"]
    status = replace(lab, credential=credential).status()
    assert (status["state"], status["status"], status["error"]) == ("started", "ready", "")
    assert status["details"].keys() == {lab.manifest.sliver(name) for name in ("a", "b", "ab")}
    for detail in status["details"].values():
        assert {"component_urn", "state", "status", "error"} <= detail.keys()
    assert refused(replace(new_slice(), credential=credential).call("DeleteSlice")) == 3


def test_renewal_takes_every_form_of_time(lab):
    def expires():
        return datetime.fromisoformat(Manifest(resolve(lab)["manifest"]).root.get("expires"))

    forms = [
        lambda time: time.strftime("%Y%m%dT%H:%M:%S"),
        lambda time: time.strftime("%Y-%m-%dT%H:%M:%S.000000"),
        lambda time: time.strftime("%Y-%m-%dT%H:%M:%SZ"),
        lambda time: time.strftime("%Y-%m-%d %H:%M:%S"),
        lambda time: time.strftime("%Y%m%dT%H%M%SZ"),
        lambda time: time.strftime("%a, %d %b %Y %H:%M:%S GMT"),
        lambda time: time.astimezone(timezone(timedelta(hours=-7))).isoformat(),
        xmlrpc.client.DateTime,
    ]
    whole = expires()
    for hours, form in enumerate(forms, start=1):
        end = datetime.now(UTC).replace(microsecond=0) + timedelta(hours=hours)
        member = "valid_until" if hours % 2 else "expiration"
        assert value(lab.call("RenewSlice", **{member: form(end)})) == 0
        assert expires() == end

    for time, code in {in_seconds(60): 7, in_seconds(8 * DAY): 7, "never": 1}.items():
        assert refused(lab.call("RenewSlice", expiration=time)) == code
    assert expires() == end
    value(lab.call("RenewSlice"))
    assert expires() == whole


def test_a_sliver_credential_cannot_outlast_the_slice(lab):
    holder = replace(lab, credential=value(lab.call("GetSliver")))
    assert refused(holder.call("RenewSlice", expiration=in_seconds(8 * DAY))) == 7
