"""Roles that scale by themselves: on measured load, on reported values and by the clock."""

import time

import pytest

from support import eventually
from support.oneflow import COOLDOWN, RUNNING, Flow, role


@pytest.fixture
def flow(alice):
    with Flow(alice) as made:
        yield made


def elastic(expression, kind, adjust, **more):
    return {"expression": expression, "type": kind, "adjust": adjust, "period": 1, **more}


def evaluated(service):
    return service.role("a")["elasticity_policies"][0].get("expression_evaluated", "")


@pytest.mark.parametrize("rootless", [False, True])
@pytest.mark.drivers
def test_real_cpu_load_scales_a_role_out_and_its_end_scales_it_in(site, new_site, rootless):
    site = new_site(rootless=True).start() if rootless else site
    # One busy process gets more than these shares of a core even on a crowded machine.
    policies = [
        elastic("CPU > 2", "CHANGE", 1, period_number=3),
        elastic("CPU < 0.5", "CHANGE", -1, period_number=2),
    ]
    with Flow(site.user()) as flow:
        service = flow.run(role("a", min_vms=1, max_vms=2, elasticity_policies=policies))
        eventually(lambda: "CPU[0.0]" in evaluated(service), "an idle node")
        busy = "timeout 60 sh -c 'while :; do :; done' >/dev/null 2>&1 & echo $!"
        process = service.ssh("a-0", busy)
        service.wait(RUNNING, a=2).ssh("a-0", f"kill {process}")
        service.wait(RUNNING, a=1)


@pytest.mark.drivers
def test_memory_and_traffic_are_measured(flow):
    policy = elastic("MEMORY > 20000 && NETTX > 50000 && NETRX > 50000", "CARDINALITY", 2)
    service = flow.run(role("a", min_vms=1, max_vms=2, elasticity_policies=[policy]), role("b"))
    assert "[--]" not in eventually(lambda: evaluated(service), "an evaluation")
    service.ssh("a-0", "head -c 30M /dev/zero >/dev/shm/held")
    assert service.role("a")["cardinality"] == 1
    service.ssh("a-0", "ping -c1 -W30 -s 60000 b-0")
    service.wait(RUNNING, a=2)


def test_reported_values_are_averaged_and_a_policys_cooldown_is_its_own(flow):
    policy = elastic("LOAD > 40", "PERCENTAGE_CHANGE", 50, cooldown=600)
    service = flow.run(role("a", cardinality=2, min_vms=1, max_vms=5, elasticity_policies=[policy]))
    eventually(lambda: evaluated(service) == "LOAD[--] > 40", "no value")
    service.ssh("a-0", "onegate vm update --data LOAD=10")
    service.ssh("a-1", "onegate vm update --data LOAD=60.5")
    eventually(lambda: evaluated(service) == "LOAD[35.25] > 40", "the mean")
    service.ssh("a-0", "onegate vm update --data LOAD=30")
    assert service.wait(COOLDOWN, a=3).role("a")["cooldown"] == 0


def test_a_start_time_fires_once_and_a_past_one_never(flow):
    service = flow.run(role("a", cardinality=0, min_vms=0, max_vms=5))

    def schedule():
        at = int(time.time()) + 2
        times = [str(at), "2001-01-01 00:00:00"]
        body = service.body
        body["roles"][0]["scheduled_policies"] = [
            {"type": "CHANGE", "adjust": 1, "start_time": when} for when in times
        ]
        flow.call("PUT", service.path, body, status=204)
        return time.time() < at or service.role("a")["cardinality"]

    eventually(schedule, "an update ahead of its own start time")
    assert service.wait(RUNNING, a=1).role("a")["last_vmname"] == 1


def test_a_role_forced_below_its_minimum_is_raised_again(flow):
    service = flow.run(role("a", min_vms=1))
    service.scale("a", 0, force=True)
    eventually(lambda: "Role a scaling up from 0 to 1 nodes" in service.log("I"), "the floor")
    assert service.wait(RUNNING, a=1).nodes().keys() == {"a-1"}
