"""How soon a service runs, and how soon a policy acts."""

import time
from contextlib import closing

from support import eventually
from support.oneflow import RUNNING, Flow, role
from support.site import Site

from . import timed, under


def measure():
    with closing(Site()) as site:
        user = site.start().user()
        seconds = [deploy(user) for _ in range(5)]
        yield under("A straight service of 20 nodes in three tiers, to RUNNING", seconds, 1.5)
        seconds = [time_policy(user, pause=n / 5) for n in range(5)]
        yield under("From a reported value to its policy's new node running", seconds, 2)


def deploy(user):
    with Flow(user) as flow:
        template = flow.template(
            role("db", cardinality=2),
            role("app", cardinality=8, parents=["db"]),
            role("web", cardinality=10, parents=["app"]),
            deployment="straight",
        )
        return timed(lambda: flow.instantiate(template).wait(RUNNING, web=10))


def time_policy(user, pause):
    """`pause` spreads the reports over the policy's period of one second."""
    policy = {"type": "CHANGE", "adjust": 1, "expression": "LOAD > 1", "period": 1}
    with Flow(user) as flow:
        service = flow.run(role("a", min_vms=1, max_vms=2, elasticity_policies=[policy]))
        eventually(lambda: "last_eval" in service.role("a")["elasticity_policies"][0], "a look")
        time.sleep(pause)
        reported = float(service.ssh("a-0", "date +%s.%N; onegate vm update --data LOAD=2"))
        service.wait(RUNNING, a=2)
        return time.time() - reported
