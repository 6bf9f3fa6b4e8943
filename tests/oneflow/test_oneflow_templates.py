"""OneFlow's documents: templates, their validation, and who may do what."""

import json
import subprocess
import sys

import pytest

from support import shared
from support.oneflow import FAILED_DEPLOYING, RUNNING, Flow, Service, action, role


@pytest.fixture
def flow(alice):
    with Flow(alice) as made:
        yield made


def body_of(flow, path):
    return flow.call("GET", path, status=200)["TEMPLATE"]["BODY"]


def test_the_black_box_check_passes(site, alice):
    options = ["--url", site.url, "--user", alice.name, "--password", alice.password]
    check = [sys.executable, shared("checks/oneflow_check.py"), *options]
    done = subprocess.run([*check, "--cafile", alice.folder / "ca.pem"], capture_output=True)
    assert done.returncode == 0, done.stdout.decode()


LIMITS = {"min_vms": 0, "max_vms": 2}
CHANGE = {"type": "CHANGE", "adjust": 1}


@pytest.mark.parametrize(
    ("roles", "words"),
    [
        ([role("a", parents=["b"])], "Role 'a' has \"b\" among its 'parents'"),
        ([role("a", parents=["b"]), role("b", parents=["a"])], "cycle"),
        ([role("a", parents=["a"])], "cycle"),
        ([role("a"), role("A")], "'A' is repeated"),
        ([role("a", cardinality=3, max_vms=2)], "Role 'a' 'cardinality' must be lower"),
        ([role("a", cardinality=2**40)], "'cardinality' is out of range"),
        ([role("a", type="vr")], "KEY: 'type' must be one of vm"),
        ([role("a", vm_template_contents='A="b')], "closing quote on line 1"),
        ([role("a", template_contents={"a b": "c"})], "not an attribute's name"),
        ([role("a", **LIMITS, elasticity_policies=[{**CHANGE, "expression": "A >"}])], "#0"),
        ([role("a", **LIMITS, scheduled_policies=[CHANGE])], "or 'recurrence' is required"),
        ([role("a", **LIMITS, scheduled_policies=[{**CHANGE, "recurrence": "* *"}])], "five"),
        ([role("a", **LIMITS, scheduled_policies=[{**CHANGE, "start_time": "soon"}])], "not a"),
        ([role("a", deep=json.loads("[" * 99 + "]" * 99))], "nested"),
        (["a"], "'roles'"),
    ],
)
def test_a_refusal_names_its_cause(flow, roles, words):
    body = {"name": "bad", "roles": roles}
    assert words in flow.call("POST", "/service_template", body, status=400)


def test_a_template_comes_back_in_the_spelling_that_it_came_in(flow):
    web = {"name": "web", "type": "vm", "template_id": 0, "cardinality": 0, "x": [1]}
    web["template_contents"] = {"A": "$B"}
    path = flow.template(web, user_inputs={"B": "M|text|||b", "C": "O|text|||"})
    stored = body_of(flow, path)
    assert stored["roles"] == [web]
    added = {"deployment", "description", "registration_time"}
    assert stored.keys() == {"name", "roles", "user_inputs"} | added

    body = flow.instantiate(path, custom_attrs_values={"C": "c"}).wait(RUNNING).body
    assert body["user_inputs_values"] == {"B": "b", "C": "c"}
    assert body["roles"][0]["template_contents"] == {"A": "b"}
    assert body["roles"][0]["vm_template"] == body["roles"][0]["template_id"] == 0


def test_merge_template_goes_by_name_or_position_and_is_validated(flow):
    roles = [role("a", cardinality=0, vm_template_contents="X=1"), role("b", cardinality=0)]
    path = flow.template(*roles, custom_attrs={"W": "M|text|||"})
    values = {"custom_attrs_values": {"W": "w"}}
    merge = {"roles": [{"cooldown": 7}, {"name": "a", "max_vms": 9}], "name": ""}
    body = flow.instantiate(path, **merge, **values, vm_template_contents="Y=2").body
    first, second = body["roles"]
    assert (body["name"], first["cooldown"], first["max_vms"]) == ("test", 7, 9)
    assert [first["vm_template_contents"], second["vm_template_contents"]] == ["X=1\nY=2", "Y=2"]
    for merge, words in [({}, '"W" has no default'), ({**values, "deployment": 1}, "deployment")]:
        call = action("instantiate", merge_template=merge)
        assert words in flow.call("POST", f"{path}/action", call, status=400)


def test_update_clone_and_delete_reach_node_templates_only_when_asked(site, alice, flow):
    mine = ["--as", alice.folder]
    node = site.json("template", "add", "kept", "-a", "a=b", *mine)["id"]
    path = flow.template(role("a", vm_template=node), role("b", vm_template=node))
    update = action("update", template_json=json.dumps({"description": "new"}), append=True)
    flow.call("POST", f"{path}/action", update, status=204)

    def clone(how):
        call = action("clone", name=how, recursive=how)
        copy = flow.call("POST", f"{path}/action", call, status=201)
        body = copy["TEMPLATE"]["BODY"]
        assert (copy["NAME"], body["description"]) == (how, "new")
        [named] = {role["vm_template"] for role in body["roles"]}
        return f"/service_template/{copy['ID']}", named

    (shallow, same), (deep, copied) = clone("none"), clone("all")
    assert same == node != copied
    assert site.json("template", "show", copied, *mine)["attributes"] == {"A": "b"}
    flow.call("DELETE", shallow, status=204)
    flow.call("DELETE", deep, {"delete_type": "templates"}, status=204)
    assert {node, copied} & {it["id"] for it in site.json("template", "ls", *mine)} == {node}


def test_a_node_template_gives_a_vm_its_size_script_and_attributes(site, alice, flow, tmp_path):
    script = tmp_path / "start"
    script.write_text('\ufeff#!/bin/sh -e\r\necho "$(id -u) $COLOUR" >/started\r\n')
    parts = ["--package", "tiny", "--start-script", script, "-a", "REPORT_READY=YES"]
    number = site.json("template", "add", "web", *parts, "-a", "COLOUR=red")["id"]
    template = flow.template(role("a", vm_template=number), ready_status_gate=True)
    refusal = flow.call("POST", f"{template}/action", action("instantiate"), status=403)
    assert f"may not use node template {number}" in refusal

    site.run("template", "set", number, "--mode", "644", "-a", "COLOUR=blue")
    service = flow.instantiate(template).wait(RUNNING)
    shown = site.run("ssh", service.slice, "a-0", "--as", alice.folder, "--", "cat /started")
    assert shown.stdout == "0 blue\n"
    assert site.json("template", "show", number)["package"] == "tiny"
    assert (
        "may not manage"
        in site.run("template", "rm", number, "--as", alice.folder, status=1).stderr
    )
    assert "not deleted" in site.run("template", "rm", 0, status=1).stderr
    assert "not offered" in site.run("template", "add", "x", "--package", "no", status=1).stderr


def test_a_missing_node_template_fails_the_deployment_until_it_exists(site, flow):
    coming = site.json("template", "add", "last")["id"] + 1
    service = flow.start(role("db", vm_template=coming)).wait(FAILED_DEPLOYING)
    assert service.log("E") == [f"Role db: cannot make its VMs: there is no node template {coming}"]
    site.run("template", "add", "next", "--mode", "644")
    service.act("recover")
    service.wait(RUNNING, db=1)


def test_permissions_hold_for_owner_group_and_others(site):
    owner, mate = (Flow(site.user(None, "--group", "crew")) for _ in range(2))
    other = Flow(site.user())
    path = owner.template()
    assert mate.call("GET", "/service_template", status=200) == {"DOCUMENT_POOL": {}}
    mate.call("GET", path, status=403)

    def ask(flow, perform, status, **params):
        return flow.call("POST", f"{path}/action", action(perform, **params), status=status)

    ask(owner, "chmod", 204, octet="640")
    mate.call("GET", path, status=200)
    other.call("GET", path, status=403)
    ask(mate, "rename", 403, name="mine")
    ask(owner, "chmod", 204, octet=664)
    ask(mate, "rename", 204, name="ours")
    ask(other, "clone", 201, name="theirs")
    other.call("DELETE", path, status=403)
    ask(owner, "chmod", 403, octet="764")
    ask(owner, "chmod", 400, octet="8")
    ask(owner, "rename", 400, name="a/b")
    theirs = other.call("GET", other.template(), status=200)
    ask(owner, "chown", 403, owner_id=theirs["UID"])
    ask(owner, "chgrp", 403, group_id=theirs["GID"])


def test_chown_hands_over_the_nodes_and_their_logins(site, alice, bob):
    with Flow(site.user(None, "--admin")) as admin:
        service = Flow(alice).run(role("a"))
        admin.services.append(Service(admin, service.id))
        bobs = Flow(bob).call("GET", Flow(bob).template(), status=200)
        admin.services[0].act("chown", owner_id=9999, status=400)
        admin.services[0].act("chown", owner_id=bobs["UID"], group_id=-1)
        service.flow.call("GET", service.path, status=403)
        his = Service(Flow(bob), service.id)
        assert his.role("a")["nodes"][0]["vm_info"]["VM"]["UNAME"] == "bob"
        assert his.ssh("a-0", "whoami") == "bob"
        assert "denied" in his.ssh("a-0", "true", user=alice, status=255)


def test_unknown_ids_verbs_and_stray_slashes(flow):
    assert "Error getting" in flow.call("GET", "/service/99999", status=404)
    flow.call("GET", "/service/x", status=404)
    flow.call("POST", "/service", {}, status=501)
    flow.call("PATCH", "/service_template/1", status=501)
    flow.call("GET", "//service/", status=200)
    flow.call("POST", "/service_pool/purge_done", status=204)
