"""VOLAPI's routes: who may call them, what they refuse, and what they answer."""

import json
import subprocess
import sys
import uuid
from contextlib import closing
from urllib.parse import urlencode

import pytest

from support import eventually, sdc, shared
from support.openapi import Description
from support.volumes import NETWORK, Volume, create, listed, owner_of


def fresh():
    return str(uuid.uuid4())


def code(reply):
    return reply.status, reply.json["code"]


def reserve(user, owner, name, vm=None):
    claim = {"owner_uuid": owner, "volume_name": name, "vm_uuid": vm or fresh()}
    return user.http("POST", "/volumereservations", {**claim, "job_uuid": fresh()})


@pytest.fixture(scope="module")
def admin(site):
    return site.user(None, "--admin")


def test_the_black_box_check_passes_whole(site, admin):
    where = ["--url", site.url, "--cafile", admin.folder / "ca.pem"]
    who = ["--user", admin.name, f"--password={admin.password}"]
    command = [sys.executable, shared("checks/volapi_check.py"), *where, *who]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0 and " 0 failed" in done.stdout, done.stdout + done.stderr


def test_tritons_client_drives_every_call_that_it_has(site):
    user = site.user()
    own = {"owner_uuid": owner_of(user)}
    with closing(sdc.Client("VOLAPI", user, userAgent="tests")) as client:
        assert client.ping()[0]["healthy"]
        size = client.listVolumeSizes({})[0][0]["size"]
        new = {**own, "name": "first", "size": size, "type": "tritonnfs", "networks": [NETWORK]}
        made = client.createVolumeAndWait(new)[0]
        which = {**own, "uuid": made["uuid"]}
        assert (made["state"], client.getVolume(which)[0]) == ("ready", made)
        client.updateVolume({**which, "name": "second"})
        search = {"name": "sec*", "predicate": json.dumps({"eq": ["state", "ready"]})}
        assert [it["name"] for it in client.listVolumes(search)[0]] == ["second"]

        claim = {**own, "volume_name": "second", "vm_uuid": fresh(), "job_uuid": fresh()}
        reservation = client.createVolumeReservation(claim)[0]
        client.deleteVolumeReservation({**own, "uuid": reservation["uuid"]})
        reference = {**own, "volume_uuid": made["uuid"], "vm_uuid": fresh()}
        client.addVolumeReference(reference)
        with pytest.raises(sdc.Refused) as refused:
            client.deleteVolume(which)
        assert refused.value.error["restCode"] == "VolumeInUse"
        client.removeVolumeReference(reference)
        client.deleteVolumeAndWait(which)
        eventually(lambda: client.listVolumes({})[0] == [], "the volume to go")


def test_a_user_sees_and_changes_only_their_own(admin, alice, bob):
    volume, vm = Volume(alice), fresh()
    theirs = {"owner_uuid": volume.owner}
    held = reserve(alice, volume.owner, "later").json["uuid"]
    by_owner = json.dumps({"eq": ["owner_uuid", volume.owner]})
    for query in [{}, theirs, {"name": volume.name}, {"predicate": by_owner}]:
        assert volume.uuid in [it["uuid"] for it in listed(admin, **query)]
        assert volume.uuid not in [it["uuid"] for it in listed(bob, **query)]
        assert bob.http("GET", f"/volumereservations?{urlencode(theirs)}").json == []
    for method, path, body in [
        ("GET", volume.path, None),
        ("GET", f"{volume.path}/references", None),
        ("POST", volume.path, {"name": "mine"}),
        ("POST", f"{volume.path}/addreference", {**theirs, "vm_uuid": vm}),
        ("POST", f"{volume.path}/removereference", {**theirs, "vm_uuid": vm}),
        ("DELETE", f"{volume.path}?force=true", None),
        ("DELETE", f"/volumereservations/{held}?{urlencode(theirs)}", None),
    ]:
        assert bob.http(method, path, body).status == 404, path
        assert alice.http(method, path, body, auth=None).status == 401, path
    assert code(create(bob, **theirs)) == (403, "NotAuthorized")
    assert code(reserve(bob, volume.owner, volume.name)) == (403, "NotAuthorized")
    assert Volume(admin, **theirs).uuid in [it["uuid"] for it in listed(alice)]


def test_every_fault_of_a_call_is_named_at_once(alice):
    reply = alice.http("POST", "/volumes", {"name": "-", "size": 0.5, "tags": {}, "affinity": 1})
    assert code(reply) == (409, "ValidationError")
    for fault in ["name must", "size must", "affinity must", "parameter: tags", ": networks"]:
        assert fault in reply.json["message"]
    assert f"owner_uuid (yours is {owner_of(alice)})" in reply.json["message"]
    assert code(alice.http("POST", "/volumes", b"{")) == (400, "InvalidContent")
    odd = create(alice, size=3)
    assert code(odd) == (409, "VolumeSizeNotAvailable")
    assert odd.json["availableSizes"] == [
        it["size"] for it in alice.http("GET", "/volumesizes").json
    ]
    made = create(alice).json
    assert (made["size"], made["name"][:32]) == (10240, made["uuid"].replace("-", ""))
    assert code(create(alice, uuid=made["uuid"])) == (409, "VolumeAlreadyExists")
    for query in ["name=*", "name=a*b", "name=a&name=b", "owner_uuid=", "size=01", "limit=1"]:
        assert code(alice.http("GET", f"/volumes?{query}")) == (409, "ValidationError"), query
    assert code(alice.http("GET", "/volumes/" + made["uuid"].upper()))[0] == 409


def test_restifys_customs(alice):
    reply = alice.http("GET", "/volumesizes", headers={"x-request-id": "mine"})
    assert (reply.headers["x-request-id"], reply.headers["api-version"]) == ("mine", "1.0.0")
    newer = alice.http("GET", "/volumes", headers={"Accept-Version": "~2"})
    assert code(newer) == (400, "InvalidVersion")
    assert code(alice.http("PUT", "/volumes")) == (405, "MethodNotAllowedError")
    assert code(alice.http("GET", f"/volumes/{fresh()}/snapshots")) == (404, "ResourceNotFound")


def test_predicates_compare_every_field(site):
    user, network, vm = site.user(), fresh(), fresh()
    small = Volume(user, name="small", size=1024, networks=[network])
    Volume(user, name="large", size=10240)
    user.http("POST", f"{small.path}/addreference", {"owner_uuid": small.owner, "vm_uuid": vm})
    for predicate, names in [
        ({}, "large small"),
        ({"lt": ["size", 10240]}, "small"),
        ({"le": ["size", 10240]}, "large small"),
        ({"gt": ["size", 1024]}, "large"),
        ({"ge": ["size", 1024]}, "large small"),
        ({"eq": ["uuid", small.uuid]}, "small"),
        ({"ne": ["network", network]}, "large"),
        ({"eq": ["dangling", True]}, "large"),
        ({"eq": ["dangling", False]}, "small"),
    ]:
        found = listed(user, predicate=json.dumps(predicate))
        assert [it["name"] for it in found] == names.split(), predicate
    assert [it["name"] for it in listed(user, refs=vm)] == ["small"]


def test_predicates_have_limits(alice):
    leaf = {"eq": ["size", 1]}

    def nested(depth):
        return leaf if depth == 1 else {"or": [leaf, nested(depth - 1)]}

    for predicate in [nested(16), {"or": [leaf] * 128}]:
        assert listed(alice, predicate=json.dumps(predicate)) == []
    for predicate, fault in [
        (nested(17), "more than 16 deep"),
        ({"or": [leaf] * 129}, "more than 128 comparisons"),
        ({"eq": ["name", "n" * 16384]}, "longer than 16384"),
        ({"and": [leaf]}, "each part must"),
        ({"and": [leaf, {}]}, "each part must"),
        ({"lt": ["name", "aa"]}, "only size"),
        ({"eq": ["name", "a*"]}, "name must be compared"),
        ({"eq": ["colour", "red"]}, "not one of the fields"),
    ]:
        reply = alice.http("GET", "/volumes?" + urlencode({"predicate": json.dumps(predicate)}))
        assert reply.status == 409 and fault in reply.json["message"], reply.body


def test_a_reservation_waits_for_its_volume_and_takes_its_reference_along(site):
    user, vm = site.user(), fresh()
    owner = owner_of(user)
    replaced, held = (reserve(user, owner, "later", vm).json for _ in range(2))
    assert user.http("GET", "/volumereservations").json == [held]
    volume = Volume(user, name="later")
    assert volume.references() == [vm]

    def release(reservation):
        return user.http("DELETE", f"/volumereservations/{reservation['uuid']}?owner_uuid={owner}")

    assert code(release(replaced)) == (404, "VolumeReservationNotFound")
    assert release(held).status == 204
    assert volume.references() == []


def test_a_reservation_runs_out(new_site):
    user = new_site({"volumes.reservation_seconds": 1}).start().user()
    volume = Volume(user)
    assert reserve(user, volume.owner, volume.name).status == 201
    eventually(lambda: user.http("GET", "/volumereservations").json == [], "the reservation's end")
    volume.delete()


def test_the_description_matches_the_routes_and_their_replies(alice):
    description = Description("volapi")
    description.check_routes(alice, "volapi", shared=["/ping"], hidden=["/volumes/{uuid}/{*rest}"])
    volume = Volume(alice, labels={"a": "b"})
    link = {"owner_uuid": volume.owner, "vm_uuid": fresh()}
    claim = {**link, "volume_name": "other", "job_uuid": fresh()}
    for method, path, body in [
        ("POST", "/volumes", {"owner_uuid": volume.owner, "networks": [NETWORK]}),
        ("POST", "/volumes", {"owner_uuid": volume.owner, "networks": [NETWORK], "size": 1}),
        ("POST", "/volumes/{uuid}", {"name": fresh()}),
        ("POST", "/volumes/{uuid}/addreference", link),
        ("GET", "/volumes", None),
        ("GET", "/volumes/{uuid}", None),
        ("GET", "/volumes/{uuid}/references", None),
        ("DELETE", "/volumes/{uuid}", None),
        ("POST", "/volumes/{uuid}/removereference", link),
        ("DELETE", "/volumes/{uuid}", None),
        ("GET", "/volumesizes", None),
        ("POST", "/volumereservations", claim),
        ("GET", "/volumereservations", None),
        ("DELETE", "/volumereservations/{uuid}", None),
        ("GET", "/ping", None),
    ]:
        reply = alice.http(method, path.format(uuid=volume.uuid), body)
        description.check_reply(method, path, reply)
