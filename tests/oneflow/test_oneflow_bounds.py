"""A small OneFlow body cannot make the server do great work."""

import pytest

from support.oneflow import HOLD, Flow, action, role


@pytest.fixture
def flow(alice):
    with Flow(alice) as flow:
        yield flow


def test_references_to_a_long_value_are_not_all_expanded(flow):
    contents = {"DISK": [{"A": "$LONG"}] * 1000}
    service = flow.start(
        role("a", cardinality=0, template_contents=contents),
        custom_attrs_values={"LONG": "x" * 20_000},
    )
    shown = [disk["A"] for disk in service.role("a")["template_contents"]["DISK"]]
    assert shown == ["x" * 20_000] * 4 + ["$LONG"] * 996


def test_a_vm_whose_attributes_would_expand_too_far_is_not_made(flow):
    context = {f"A{number}": "$LONG" for number in range(1000)}
    service = flow.start(role("a", context=context), custom_attrs_values={"LONG": "x" * 20_000})
    assert "32768 bytes" in service.wait_for_error("cannot make its VMs")


def test_roles_are_counted_before_anything_is_copied_to_each(flow):
    template = flow.template(role("a", cardinality=0), on_hold=True)
    many = [{"name": f"r{number}"} for number in range(30_000)]
    merge = {"roles": many, "vm_template_contents": "A=" + "b" * 1000}
    body = action("instantiate", merge_template=merge)
    assert "100 roles" in flow.call("POST", f"{template}/action", body, status=400)

    service = flow.instantiate(template).wait(HOLD)
    assert "100 roles" in flow.call("PUT", service.path, {"roles": many}, status=400)


def test_a_recurrence_must_recur(flow):
    def body(recurrence):
        policy = {"type": "CHANGE", "adjust": 1, "recurrence": recurrence}
        scheduled = role("a", min_vms=1, max_vms=2, scheduled_policies=[policy])
        return {"name": "leap", "roles": [scheduled]}

    flow.call("POST", "/service_template", body("0 0 29 2 *"), status=201)
    assert "such a day" in flow.call("POST", "/service_template", body("0 0 30 2 *"), status=400)


def test_a_template_that_changes_hands_counts_against_its_new_owner(new_site):
    site = new_site({"services.templates_per_user": 1}).start()
    giver, taker = Flow(site.user()), Flow(site.user())
    given, own = giver.template(role("a")), taker.template(role("a"))
    giver.call("POST", f"{given}/action", action("chmod", octet="666"), status=204)
    take = action("chown", owner_id=taker.call("GET", own, status=200)["UID"])
    assert "of one user" in taker.call("POST", f"{given}/action", take, status=400)
    taker.call("DELETE", own, status=204)
    taker.call("POST", f"{given}/action", take, status=204)
