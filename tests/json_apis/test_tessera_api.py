"""What all routes of `/tessera/v1` have in common, and how they find a slice or a node by name."""

import json

import pytest

from support import rspecs
from support.oneflow import Flow, role
from support.user import Slice, value

V1 = "/tessera/v1"


@pytest.fixture(scope="module")
def admin(site):
    return site.user(None, "--admin")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_body_is_json_whatever_it_is_labelled(admin, new_slice, encoding):
    path = f"{V1}/slices/{new_slice().name}/shutdown"
    body = json.dumps({"clear": True}).encode(encoding)
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    assert admin.http("POST", path, body, headers=form).json == {"clear": True}


@pytest.mark.parametrize(
    ("method", "path", "headers", "status"),
    [
        ("GET", "/absent", {}, 404),
        ("GET", "/slices/absent", {}, 404),
        ("GET", "/templates/first", {}, 400),
        ("PUT", "/site", {}, 405),
        ("POST", "/users", {}, 400),
        ("POST", "/console/listener", {}, 403),
        ("POST", "/tokens", {"Origin": "https://elsewhere.example"}, 403),
    ],
)
def test_every_refusal_has_its_reason_and_the_requests_id(admin, method, path, headers, status):
    reply = admin.http(method, V1 + path, headers=headers)
    assert reply.status == status and reply.json["error"]
    assert reply.json["request_id"] == reply.headers["X-Request-Id"]
    assert ("Allow" in reply.headers) == (status == 405)


def test_a_nodes_name_has_no_case(site, alice, new_slice):
    lab = new_slice().create(rspecs.SINGLE)
    for verb in ("take", "revert", "rm"):
        site.run("snapshot", verb, lab.name, "A", "before", "--as", alice.folder)


def test_a_slice_in_a_project_goes_by_its_bare_name(site, alice, bob):
    urn = "urn:publicid:IDN+localhost:course+slice+in-project"
    named = {"credential": alice.credential, "type": "Slice", "urn": urn}
    Slice(alice, "in-project", urn, value(alice.sa.Register(**named))).create(rspecs.SINGLE)

    assert "no slice" in site.run("down", "in-project", "--as", bob.folder, status=1).stderr
    for command in (["ssh", "in-project", "a"], ["renew", "in-project"], ["down", "in-project"]):
        site.run(*command, "--as", alice.folder)
    assert alice.http("GET", f"{V1}/slices/{urn}").status == 404


def test_ssh_waits_for_a_services_node_as_the_server_starts(new_site):
    site = new_site().start()
    user = site.user()
    service = Flow(user).run(role("web"))
    site.stop()
    site.run("ssh", service.slice, "web-0", "--as", user.folder, "--", "true")
