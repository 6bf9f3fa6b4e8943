"""Triton's Packages API. Every reply here is also held against the OpenAPI description."""

import base64
import hashlib
import json
import re
import subprocess
import sys
import uuid
from contextlib import closing

import pytest

from support import sdc, shared
from support.openapi import Description
from support.papi import add_package, draft, search_path, uuid_of

DESCRIPTION = Description("papi")


@pytest.fixture(scope="module")
def admin(site):
    return site.user(None, "--admin")


def call(user, method, path, body=None, **options):
    reply = user.http(method, path, body, **options)
    described = re.sub("(?<=/packages/).*", "{uuid}", path.partition("?")[0])
    DESCRIPTION.check_reply(method, described, reply)
    return reply


def at(package, query=""):
    return f"/packages/{package['uuid']}{query}"


def faults(reply):
    assert (reply.status, reply.json["code"]) == (409, "InvalidArgument"), reply.body
    return [f"{it['field']} {it['code']}: {it['message']}" for it in reply.json["errors"]]


def test_the_description_has_the_routes(admin):
    hidden = ["/packages/{uuid}/{*rest}"]
    DESCRIPTION.check_routes(admin, "papi", shared=["/ping"], hidden=hidden)
    assert call(admin, "GET", "/ping").status == 200


def test_the_black_box_check_passes_whole(site, admin):
    login = [f"--user={admin.name}", f"--password={admin.password}"]
    where = ["--url", site.url, "--cafile", admin.folder / "ca.pem"]
    argv = [sys.executable, shared("checks/papi_check.py"), *where, *login]
    done = subprocess.run(argv, capture_output=True, text=True)
    assert done.stdout == "62 passed, 0 failed\n", done.stdout + done.stderr


def test_tritons_own_client(admin):
    with closing(sdc.Client("PAPI", admin)) as papi:
        owner, group = str(uuid.uuid4()), str(uuid.uuid4())
        [first] = papi.add(draft(group=group, description="Größe*", owner_uuids=[owner]))
        [second] = papi.add(draft(group=group, description="Größer", max_physical_memory=256))
        assert papi.get(first["uuid"], {"owner_uuids": owner}) == [first]
        assert papi.list({"group": group, "description": "Größe*"}, {}) == [[first], 1]
        wild = papi.list({"group": group, "description": "Größe*"}, {"escape": False})
        assert wild == papi.list({"name": [first["name"], second["name"]]}, {})
        assert wild == [[first, second], 2]
        page = {"sort": "max_physical_memory", "order": "DESC", "limit": 1}
        assert papi.list(f"(_group={group})", page) == [[second], 2]
        assert papi.update(first["uuid"], {"active": False})[0]["active"] is False

        def refusal(*request):
            with pytest.raises(sdc.Refused) as raised:
                papi.call(*request)
            return raised.value.error["statusCode"], raised.value.error["restCode"]

        assert refusal("update", first["uuid"], {"quota": 2048}) == (409, "InvalidArgument")
        assert refusal("add", first) == (409, "ConflictError")
        assert refusal("del", first["uuid"], {}) == (405, "BadMethod")
        assert papi.call("del", first["uuid"], {"force": True})[1]["statusCode"] == 204
        assert refusal("get", first["uuid"], {}) == (404, "ResourceNotFound")


def test_a_user_sees_public_packages_and_their_own_whatever_they_send(alice, admin):
    group, other = str(uuid.uuid4()), str(uuid.uuid4())
    public = add_package(admin, group=group, owner_uuids=[])
    hers = add_package(admin, group=group, owner_uuids=[other, uuid_of(alice)])
    hidden = add_package(admin, group=group, owner_uuids=[other])
    for query in [
        {"group": group},
        {"group": group, "owner_uuids": other},
        {"group": group, "owner_uuids": "*"},
        {"filter": f"(|(group={group})(owner_uuids={other}))"},
    ]:
        assert call(admin, "GET", search_path(**query)).json == [public, hers, hidden]
        reply = call(alice, "GET", search_path(**query))
        assert (reply.json, reply.headers["x-resource-count"]) == ([public, hers], "2")
    assert call(alice, "GET", at(hers)).json == hers
    assert call(alice, "GET", at(hidden, f"?owner_uuids={other}")).status == 404
    assert call(admin, "GET", at(hidden, "?owner_uuids=*")).status == 404
    assert call(admin, "GET", search_path(group=group, owner_uuids="[]")).json == [public]

    assert call(alice, "POST", "/packages", draft()).status == 403
    assert call(alice, "PUT", at(hers), {"active": False}).status == 403
    assert call(alice, "DELETE", at(hers, "?force=true")).status == 403
    assert call(alice, "GET", "/packages", auth=None).json["code"] == "InvalidCredentials"


def test_every_fault_comes_at_once_in_tritons_words_and_order(admin):
    package = {
        **draft(name="a", version="", active=None, traits=None, uuid="X", fss=1.5, ram_ratio="1"),
        **{"max_physical_memory": 63, "max_swap": 62, "quota": 1, "cpu_cap": 19, "max_lwps": 249},
        **{"zfs_io_priority": 16384, "vcpus": 0, "brand": "xen", "alloc_server_spread": "x"},
        **{"disks": [None], "networks": "x", "owner_uuids": [1], "os": 1},
    }
    assert faults(call(admin, "POST", "/packages", package)) == [
        "active Invalid: must be boolean",
        'disks Invalid: must only contain Objects with "size" property',
        "fss Invalid: must be integer",
        "networks Invalid: must be an array",
        "os Invalid: must be string",
        "owner_uuids Invalid: must only contain UUIDs",
        "ram_ratio Invalid: must be float",
        "traits Invalid: must be a hash",
        "uuid Invalid: must be UUID",
        "version Missing: is empty",
        "alloc_server_spread Invalid: must be one of: min-ram, random, min-owner",
        "brand Invalid: must be one of: bhyve, joyent, joyent-minimal, kvm, lx",
        "max_physical_memory Invalid: must be greater or equal to 64",
        r"name Invalid: must match /^[a-zA-Z0-9]([a-zA-Z0-9_\-.]+)?[a-zA-Z0-9]$/ and not contain"
        " repeated '-', '_' or '.' characters",
        "max_swap Invalid: must be greater or equal to 128",
        "max_swap Invalid: cannot be less than max_physical_memory",
        "quota Invalid: must be greater or equal to 1024",
        "quota Invalid: must be a multiple of 1024",
        "cpu_cap Invalid: must be greater or equal to 20",
        "max_lwps Invalid: must be greater or equal to 250",
        "zfs_io_priority Invalid: must be greater or equal to 0, and less than or equal to 16383",
        "vcpus Invalid: must be greater or equal to 1, and less or equal to 64",
        "disks Invalid: disks can be specified only for flexible_disk packages",
    ]
    unknown = call(admin, "POST", "/packages", {**package, "colour": 1})
    assert faults(unknown) == ["colour Invalid: is an unsupported attribute"]


def test_what_is_kept_and_what_an_administrator_can_waive(alice, admin):
    package = add_package(admin, created_at="2020-01-01T01:00:00+0100", traits={}, fss=0.0, v=9)
    assert (package["created_at"], package["v"]) == ("2020-01-01T00:00:00.000Z", 1)
    assert "traits" not in package and json.dumps(package["fss"]) == "0"
    resent = call(admin, "PUT", at(package), package).json
    assert resent == {**package, "updated_at": resent["updated_at"]}

    assert faults(call(admin, "PUT", at(package), {"os": "linux"})) == ["os Invalid: is immutable"]
    assert call(admin, "PUT", at(package, "?force=true"), {"quota": 2048}).json["quota"] == 2048
    assert faults(call(admin, "PUT", at(package), {"quota": 5, "force": True}))
    moved = {"uuid": str(uuid.uuid4()), "force": True, "skip_validation": True}
    assert faults(call(admin, "PUT", at(package), moved)) == ["uuid Invalid: is immutable"]
    broken = {"owner_uuids": "nobody", "skip_validation": True}
    assert admin.http("PUT", at(package), broken).json["owner_uuids"] == "nobody"
    assert call(alice, "GET", at(package)).status == 404
    assert call(admin, "DELETE", at(package), {"force": True}).status == 204


@pytest.fixture(scope="module")
def find(admin):
    """Searches three packages, whose versions are a, b and c; returns the versions found."""
    name = add_package(admin, version="a", description="x (y)=*\\", ram_ratio=10.5)["name"]
    add_package(admin, name=name, version="b", description="Größe", ram_ratio=9, parent="1.10")
    add_package(admin, name=name, version="c", default=True, created_at="2001-01-01T00:00:00Z")

    def versions(**query):
        if "filter" in query:
            query["filter"] = f"&(name={name}){query['filter']}"
        reply = call(admin, "GET", search_path(name=name, **query))
        return "".join(package["version"] for package in reply.json)

    return versions


@pytest.mark.parametrize(
    ("query", "found"),
    [
        ({"description": "x (y)={\\2a}\\"}, "a"),
        ({"description": "*"}, "ab"),
        ({"description": "*)(name=*"}, ""),
        ({"version": ["a", '["c"]'], "unknown": "x", "traits": "x", "os": "[]"}, "ac"),
        ({"parent": "1.10"}, "b"),
        ({"default": "true"}, "c"),
        ({"ram_ratio": "9.0"}, "b"),
        ({"sort": "ram_ratio", "order": "junk"}, "bac"),
        ({"sort": "ram_ratio", "order": "desc"}, "cab"),
        ({"order": "DESC"}, "abc"),
        ({"limit": 0}, ""),
        ({"filter": r"(description=x \(y\29\=\*\5c)"}, "a"),
        ({"filter": r"(description=Gr\c3\b6*)"}, "b"),
        ({"filter": "(description=größe)"}, ""),
        ({"filter": "(description:caseIgnoreMatch:=GRÖßE)"}, "b"),
        ({"filter": "(description:caseIgnoreSubstringsMatch:=X*)"}, "a"),
        ({"filter": "(ram_ratio>=10)"}, "a"),
        ({"filter": " (!(ram_ratio<=9)) (version>=b)"}, "c"),
        ({"filter": "(created_at<=2002)"}, "c"),
    ],
)
def test_searching(find, query, found):
    assert find(**query) == found


@pytest.mark.parametrize(
    ("query", "reason"),
    [
        ({"filter": "(name=a"}, "needs ')'"),
        ({"filter": "(&)"}, "needs '('"),
        ({"filter": "(name=a)(os=b)"}, "after its last bracket"),
        ({"filter": "(quota>1)"}, "unknown way"),
        ({"filter": "(name~=a)"}, "unknown way"),
        ({"filter": "(name=\\é)"}, "broken escape"),
        ({"filter": "(traits=*)"}, "no attribute"),
        ({"filter": "(!" * 16 + "(os=a)" + ")" * 16}, "over 16 deep"),
        ({"filter": "|" + "(os=a)" * 129}, "over 128 comparisons"),
        ({"filter": "os=" + "a" * 8190}, "over 8192 bytes"),
        ({"quota": json.dumps(list(range(129)))}, "over 128 comparisons"),
        ({"name": "a*" * 17}, "over 16 wildcards"),
        ({"active": "yes"}, "true or false"),
        ({"sort": "traits"}, "one value"),
        ({"limit": -1}, "whole number"),
    ],
)
def test_a_bad_search_says_why(admin, query, reason):
    reply = call(admin, "GET", search_path(**query))
    assert (reply.status, reply.json["code"]) == (409, "InvalidArgument")
    if "X-Reason" in reply.headers:
        assert reply.json["message"] == "Provided search filter is not valid"
    assert reason in reply.headers.get("X-Reason", reply.json["message"])


@pytest.mark.parametrize(
    "query",
    ['name=["tiny","small"]', "filter=(%26(group=Standard)(quota>=2048)(quota<=8192))"],
)
def test_a_query_may_be_typed_as_in_tritons_documents(alice, query):
    found = call(alice, "GET", f"/packages?{query}").json
    assert [package["name"] for package in found] == ["tiny", "small"]


def test_restifys_customs(admin):
    headers = {"x-request-id": "mine", "Accept-Version": ">=6 <8", "Accept": "text/html, */*;q=1"}
    reply = call(admin, "POST", "/packages", draft(), headers=headers)
    assert reply.headers["Location"] == at(reply.json)
    assert base64.b64decode(reply.headers["Content-MD5"]) == hashlib.md5(reply.body).digest()
    assert (reply.headers["Request-Id"], reply.headers["Api-Version"]) == ("mine", "7.0.0")
    head = admin.http("HEAD", search_path(name=reply.json["name"]))
    assert (head.status, head.body, head.headers["x-resource-count"]) == (200, b"", "1")
    assert call(admin, "GET", search_path(name="[]")).status == 404

    for method, path, body, headers, refusal in [
        ("POST", "/packages", b"{", {}, (400, "InvalidContent")),
        ("POST", "/packages", [], {}, (400, "InvalidContent")),
        ("POST", "/packages", {}, {"Content-MD5": "AAAA"}, (400, "BadDigest")),
        (
            "GET",
            "/packages",
            None,
            {"Date": "Mon, 01 Jan 2001 00:00:00 GMT"},
            (400, "RequestExpired"),
        ),
        ("GET", "/packages", None, {"Accept-Version": "~8"}, (400, "InvalidVersion")),
        ("GET", "/packages", None, {"Accept": "text/html"}, (406, "NotAcceptableError")),
        ("DELETE", "/packages", None, {}, (405, "MethodNotAllowedError")),
        ("GET", "/packages/%ff", None, {}, (404, "ResourceNotFound")),
        ("GET", "/packages/a/b", None, {}, (404, "ResourceNotFound")),
    ]:
        reply = admin.http(method, path, body, headers=headers)
        assert (reply.status, reply.json["code"]) == refusal


def test_the_waiver_of_cpu_cap_and_what_outlives_a_crash(new_site):
    site = new_site({"packages.ignore_cpu_cap": True}).start()
    admin = site.user(None, "--admin")
    tiny, *starters = call(admin, "GET", "/packages").json
    assert call(admin, "DELETE", at(tiny, "?force=true")).status == 204
    uncapped = {name: value for name, value in draft().items() if name != "cpu_cap"}
    made = call(admin, "POST", "/packages", uncapped).json
    site.kill()
    site.start()
    assert call(admin, "GET", "/packages").json == [*starters, made]
