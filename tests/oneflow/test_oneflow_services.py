"""Running services: deployment, actions on VMs, failures and restarts of the server."""

import json
import os
import signal

import pytest

from support import eventually
from support.leftovers import site_processes
from support.oneflow import (
    COOLDOWN,
    DEPLOYING,
    FAILED_DEPLOYING,
    FAILED_SCALING,
    HOLD,
    PENDING,
    ROLE_HOLD,
    RUNNING,
    SCALING,
    UNDEPLOYING,
    WARNING,
    Flow,
    action,
    role,
)
from support.user import User, value

READY = "onegate vm update --data READY=YES"
# Notes a SIGTERM, and then ends only when it is let go.
LINGER = "trap 'touch /asked; until [ -e /tmp/go ]; do sleep 0.1; done; exit' TERM; "
LINGER += f"{READY}; while :; do sleep 0.1; done"
COUNT_BOOTS = "echo >>/boots"


@pytest.fixture
def flow(alice):
    with Flow(alice) as made:
        yield made


def boots(service, node="a-0"):
    service.wait_for_node(node, "ready")
    return int(service.ssh(node, "cat /boots 2>/dev/null | wc -l"))


@pytest.mark.drivers
def test_roles_start_in_order_behind_the_gate_and_stop_in_reverse(flow):
    web = role("web", LINGER, {"DB": "${db.user_template.port}"}, parents=["db"])
    service = flow.start(web, role("db"), deployment="straight", ready_status_gate=True)
    service.wait_for_node("db-0", "ready")
    assert [it["state"] for it in service.body["roles"]] == [PENDING, DEPLOYING]
    service.ssh("db-0", f"{READY} --data PORT=5432")
    assert service.wait(RUNNING, web=1).ssh("web-0", "echo $DB") == "5432"

    flow.call("DELETE", service.path, status=204)
    eventually(lambda: service.ssh("web-0", "ls /asked", status=None) == "/asked", "SIGTERM")
    assert [it["state"] for it in service.body["roles"]] == [UNDEPLOYING, RUNNING]
    service.ssh("web-0", "touch /tmp/go", status=None)
    service.wait_until_gone()
    assert service.nodes() == {}


@pytest.mark.drivers
def test_networks_are_links_and_attributes_stay_text(flow):
    def nics(*names):
        return "".join(f'NIC=[NETWORK_ID="${name}"]\n' for name in names)

    word = "a\"b'; $(id) $WORD\\"
    contents = nics("Front", "Back") + 'A="$WORD" B="$WORDY" DB="${db.template.context.eth0_ip}"'
    template = flow.template(
        role("db", vm_template_contents=nics("Back")),
        role("web", vm_template_contents=contents, parents=["db"]),
        role("apart"),
        custom_attrs={"WORD": "M|text|||"},
        networks={"Front": "M|network|| |id:1", "Back": "M|network|| |"},
    )
    values = {"networks_values": [{"Back": {"template_id": "0"}}]}
    service = flow.instantiate(template, custom_attrs_values={"WORD": word}, **values)
    assert service.wait(RUNNING).body["networks_values"] == [
        {"Back": {"template_id": "0", "id": 2}},
        {"Front": {"id": 1}},
    ]
    shown = service.ssh("web-0", 'printf "%s\n" "$A" "$B" $ROLE_NAME $SERVICE_ID')
    assert shown.splitlines() == [word, "$WORDY", "web", service.id]
    service.ssh("web-0", "ping -c1 -W30 $DB && ping -c1 -W30 db-0")
    assert "unreachable" in service.ssh(
        "apart-0", f"ping -c1 {service.ssh('web-0', 'echo $DB')}", status=2
    )


def test_a_held_role_holds_its_children_until_it_is_released(flow):
    service = flow.start(role("a"), role("b", parents=["a"]), on_hold=True).wait(HOLD, a=1, b=1)
    assert {node["status"] for node in service.nodes().values()} == {"stopped"}
    service.act("release")
    assert service.wait(RUNNING).ssh("b-0", "hostname") == "b-0"
    assert "nothing to release" in service.act("release", status=400)

    roles = [role("a"), role("b", on_hold=True), role("c", parents=["b"])]
    service = flow.run(*roles, deployment="straight")
    assert [it["state"] for it in service.body["roles"]] == [RUNNING, ROLE_HOLD, ROLE_HOLD]
    service.act("release", "b")
    eventually(lambda: service.role("b")["state"] == RUNNING, "b to run")
    assert service.role("c")["state"] == ROLE_HOLD


@pytest.mark.drivers
def test_scaling_down_takes_the_oldest_and_leaves_no_ticket(site, flow):
    service = flow.run(role("a", cardinality=2))
    oldest, newer = service.ids("a")
    flow.call("PUT", f"{service.path}/role/a", {"cardinality": 3}, status=204)
    service.wait(RUNNING, a=3).scale("a", 2)
    assert service.wait(RUNNING, a=2).ids("a")[0] == newer > oldest
    assert service.nodes().keys() == {"a-1", "a-2"}
    assert "Role a scaling down from 3 to 2 nodes" in service.log("I")
    assert "already" in service.scale("a", 2, status=400)
    service.scale("a", 2**31)
    assert "VMs in a service" in service.wait(FAILED_SCALING).log("E")[0]
    service.scale("a", 2)
    assert service.wait(RUNNING).nodes().keys() == {"a-1", "a-2"}

    site.run("clearinghouse", "--out", site.home / "flow-ch")
    ch = User(site, "ch", site.home / "flow-ch")
    proof = {"credential": value(ch.ch.GetCredential())}
    assert service.slice in str(value(ch.cm.ListUsage(**proof)))
    assert "service-" not in str(value(ch.cm.ListHistory(**proof)))


def test_an_update_changes_limits_and_contents_but_not_what_is_fixed(flow):
    service = flow.run(role("a", max_vms=1))
    body = service.body
    body["roles"][0].update(max_vms=2, vm_template_contents="NEW=yes")
    flow.call("PUT", service.path, body, status=204)
    more = {"append": True, "template": json.dumps({"description": "more"})}
    flow.call("PUT", service.path, more, status=204)
    for change in [{"state": 4}, {"deployment": "straight"}, {"roles": []}]:
        [key] = change
        assert key in flow.call("PUT", service.path, {**service.body, **change}, status=400)
    service.scale("a", 2)
    assert service.wait(RUNNING, a=2).ssh("a-1", "echo $NEW") == "yes"
    assert service.body["description"] == "more"


def test_an_update_does_not_read_filled_in_values_as_contents(flow):
    values = {"GREETING": "two words", "PRICE": "$GREETING"}
    empty = role("a", cardinality=0, vm_template_contents="A=$GREETING B=$PRICE")
    service = flow.run(empty, custom_attrs_values=values)
    flow.call("PUT", service.path, service.body, status=204)
    flow.call("PUT", service.path, {"append": True, "template": {"description": "x"}}, status=204)
    service.scale("a", 1)
    assert service.wait(RUNNING, a=1).ssh("a-0", 'echo "$A, $B"') == "two words, $GREETING"


@pytest.mark.drivers
def test_power_actions_keep_the_files_and_differ_in_what_they_end(flow):
    script = f"{COUNT_BOOTS}; trap 'echo >>/terms; exit' TERM; {READY}; sleep 600 & wait"
    service = flow.run(role("a", script), ready_status_gate=True)
    before, booted, terms = service.ids("a"), 1, 0
    for name, state, is_gentle, reboots in [
        ("suspend", RUNNING, False, False),
        ("poweroff", WARNING, True, True),
        ("undeploy-hard", RUNNING, False, True),
        ("stop", RUNNING, True, True),
        ("reboot", None, True, True),
        ("reboot-hard", None, False, True),
    ]:
        service.act(name, "a")
        if state:
            service.wait_for_node("a-0", "stopped")
            service.wait(state).act("resume")
        booted, terms = booted + reboots, terms + is_gentle
        check = f"[ $(wc -l </boots) = {booted} ] && onegate vm show | grep '\"READY' | wc -l"
        eventually(lambda check=check: service.ssh("a-0", check, status=None) == "1", name)
        assert service.ssh("a-0", "cat /terms 2>/dev/null | wc -l") == str(terms), name
    assert not service.wait(RUNNING).log("E")

    service.act("resume")
    assert "cannot resume: it is running" in service.wait_for_error("Role a: VM a_0_")
    service.ssh("a-0", "touch ~/old")
    service.act("delete-recreate", "a")
    service.wait_for_node("a-0", "ready")
    assert (service.ssh("a-0", "ls ~"), service.ids("a")) == ("", before)
    assert "not an action" in service.act("levitate", "a", status=400)


@pytest.mark.drivers
def test_a_role_goes_back_to_its_snapshots_by_number_or_name(flow):
    service = flow.run(role("a", cardinality=2))

    def files(node):
        service.wait_for_node(node, "ready")
        return service.ssh(node, "ls ~")

    service.ssh("a-1", "touch ~/kept")
    service.act("snapshot-create", "a", args="first")
    service.act("disk-snapshot-create", "a", args="0,second")
    service.act("reboot", "a")
    eventually(lambda: not service.body["sched_actions"], "the snapshots")
    service.act("reboot-hard", "a")
    for perform, args in [("snapshot-revert", "first"), ("disk-snapshot-revert", "0,1")]:
        eventually(lambda: service.ssh("a-1", "touch ~/lost; echo", status=None) == "", "a login")
        service.act(perform, "a", args=args)
        eventually(lambda: service.ssh("a-1", "ls ~", status=None) == "kept", "the files")
    assert files("a-0") == ""
    service.act("snapshot-delete", "a", args="0")
    service.act("snapshot-revert", "a", args="0")
    service.wait_for_error("cannot snapshot-revert")
    assert "only disk is 0" in service.act("disk-snapshot-create", "a", args="1,x", status=400)


def test_a_batch_keeps_its_pace_and_can_be_listed_and_cancelled(flow):
    service = flow.run(role("a", cardinality=3))
    ids, pending = service.ids("a"), f"{service.path}/sched_action"
    service.act("terminate-hard", "a", number=2, period=600)
    assert service.wait(RUNNING, a=1).role("a")["cardinality"] == 1
    [batch] = flow.call("GET", pending, status=200)["sched_actions"]
    assert (batch["perform"], batch["deploy_ids"]) == ("terminate-hard", ids[2:])
    flow.call("DELETE", f"{pending}/{batch['id']}", status=204)
    assert flow.call("GET", pending, status=200) == {"sched_actions": []}
    assert service.ids("a") == ids[2:]


def test_a_vm_that_dies_or_is_ended_comes_back_up_to_the_minimum(site, flow):
    service = flow.run(role("a", COUNT_BOOTS, min_vms=1))
    assert eventually(lambda: boots(service), "the script") == 1
    namespace = service.ssh("a-0", "readlink /proc/self/ns/pid")
    inits = [it for it in site_processes(site) if it.read("cmdline").endswith("init\0")]
    init = min((it for it in inits if namespace in it.namespaces()), key=lambda it: it.started)
    os.kill(init.pid, signal.SIGKILL)
    assert service.wait_for_error("died").startswith("Role a: VM a_0_")
    eventually(lambda: boots(service.wait(RUNNING)) == 2, "a second boot")
    assert "New state: WARNING" in service.log("I")

    service.act("terminate-hard", "a")
    service.wait_for_node("a-1", "ready")
    service.wait(RUNNING, a=1).act("poweroff-hard", "a")
    service.wait(WARNING).act("recover")
    assert service.wait(RUNNING, a=1).nodes().keys() == {"a-2"}


def test_a_failed_start_script_is_named_and_the_service_can_still_be_deleted(flow):
    service = flow.start(role("db", "echo no disk; exit 3"), ready_status_gate=True)
    [error] = service.wait(FAILED_DEPLOYING).log("E")
    assert error.startswith("Role db: VM db_0_") and error.endswith("status 3: no disk")
    flow.call("DELETE", service.path, status=204)
    service.wait_until_gone()


def test_the_last_role_or_the_last_vm_can_take_the_service_with_it(flow):
    service = flow.run(role("a"))
    flow.call("POST", f"{service.path}/role_action", action("remove_role", role="a"), status=204)
    service.wait_until_gone()
    service = flow.run(role("a"), automatic_deletion=True)
    service.ssh("a-0", "onegate vm terminate", status=None)
    service.wait_until_gone()


@pytest.mark.drivers
def test_onegate_speaks_for_its_own_service_only(flow):
    service, other = flow.run(role("a", max_vms=2)), flow.run(role("b"))
    assert service.onegate("a-0", "service show --json")["SERVICE"]["id"] == service.id
    service.ssh("a-0", "onegate vm update --data 'load=\"4 2\"' --data X=1 --erase x")
    attributes = service.onegate("a-0", "vm show")["VM"]["USER_TEMPLATE"]
    assert attributes["LOAD"] == "4 2" and "X" not in attributes
    [stranger] = other.ids("b")
    for words, refusal in [
        (f"vm update {stranger} --data A=1", "has no VM"),
        (f"vm show {stranger}", "has no VM"),
        (f"vm poweroff {stranger}", "has no VM"),
        ("service scale --role b --cardinality 2", "has no role"),
        ("service scale --role a --cardinality 3", "max_vms"),
        ("vm update --data SERVICE_ID=1", "cannot be changed"),
    ]:
        assert refusal in service.ssh("a-0", f"onegate {words}", status=1)
    service.ssh("a-0", "onegate service scale --role a --cardinality 2")
    service.wait(RUNNING, a=2)


def test_nodes_count_against_their_owner_unless_undeployed(new_site):
    site = new_site({"limits.nodes_per_user": 1, "services.grace_seconds": 1}).start()
    flow = Flow(site.user())
    first = flow.run(role("a", LINGER), ready_status_gate=True)
    second = flow.start(role("b")).wait(FAILED_DEPLOYING)
    assert first.id == "1" and "needs 1 more nodes" in second.wait_for_error("Role b")
    first.act("undeploy", "a")
    first.wait_for_node("a-0", "stopped")
    second.act("recover")
    second.wait(RUNNING, b=1)
    first.act("resume", "a")
    assert "needs 1 more nodes" in first.wait_for_error("cannot resume")
    second.act("undeploy-hard", "b")
    second.wait_for_error("needs 1 more undeployed VMs")


def test_a_killed_server_carries_on_with_no_node_made_twice(new_site):
    site = new_site().start()
    flow = Flow(site.user())

    def restart():
        site.kill()
        site.start()

    web = role("web", COUNT_BOOTS, {"REPORT_READY": "YES"}, parents=["db"], cardinality=2)
    service = flow.start(
        role("db", cooldown=600), web, deployment="straight", ready_status_gate=True
    )
    service.wait(DEPLOYING)
    restart()
    service.wait_for_node("db-0", "ready")
    service.ssh("db-0", READY)
    service.wait(RUNNING, web=2).scale("db", 2)
    restart()
    service.wait(SCALING).wait_for_node("db-1", "ready")
    service.ssh("db-1", READY)
    service.wait(COOLDOWN).act("reboot-hard", "web", number=1, period=2)
    restart()
    assert "COOLDOWN" in service.scale("db", 1, status=400)
    eventually(lambda: not service.body["sched_actions"], "the batch")
    eventually(lambda: [boots(service, f"web-{n}") for n in (0, 1)] == [2, 2], "one reboot each")
    assert service.nodes().keys() == {"db-0", "db-1", "web-0", "web-1"}
    assert (service.body["state"], service.log("E")) == (COOLDOWN, [])
