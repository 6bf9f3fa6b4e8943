"""Whether a call costs more with 50,000 nodes held than with 50, on a simulated cluster of 500.

The measure is the server's CPU time, including a call's background work. A full site and a nearly
empty one take turns, so that other work on the machine affects both. Every node is launched on the
engine. Most are then stopped, as a running one takes six of the server's descriptors.
"""

import itertools
import re
import resource
import statistics
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

from support import eventually, rspecs
from support.client import Client, ask_as_operator
from support.simulated import simulated_site

from . import Row, cpu_each, cpu_seconds, duration

MEMBERS, NODES, RUNNING, SLICE = 500, 50_000, 2_500, 50
ROUNDS, CALLS = 9, 20
# What two runs with the same nodes can differ by.
NOISE = 1.25
DESCRIPTORS = 6 * (RUNNING + 10 * SLICE)
SETTINGS = {
    "gateway.ports": [5_000, 65_000],
    "gateway.jump_port": 0,
    "limits.nodes_per_user": NODES,
    "limits.slices_per_user": NODES,
    "limits.registrations_per_user": NODES,
    "pools.stock.size": 0,
}
REQUEST = rspecs.request([f"n{number}" for number in range(SLICE)])


def measure():
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    if most < DESCRIPTORS:
        yield Row("A simulated cluster", f"NOT RUN: it needs {DESCRIPTORS:,} open files")
        return
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with cluster("127.0.50.1") as (small, _), cluster("127.0.50.2") as (large, engine):
        launch(small.user(), keep_running=True)
        with ThreadPoolExecutor(3) as threads:
            runs = [held >= NODES - RUNNING for held in range(0, NODES, SLICE)]
            list(threads.map(launch, itertools.repeat(large.user()), runs))
        statuses = [instance.status for instance in engine.nodes()]
        assert (len(statuses), statuses.count("Running")) == (NODES, RUNNING)
        for work, (few, many) in costs([small, large]).items():
            yield Row(
                f"Simulated: CPU for {work}, with {SLICE} nodes held and with {NODES:,}",
                f"{duration(few)} and {duration(many)}",
                f"at most {NOISE} times",
                many <= NOISE * few,
            )
        yield from costs_that_grow(large)


@contextmanager
def cluster(address):
    """On an address of its own, a site's wide range of ports conflicts with no other program."""
    members = {f"m{number:03}": 256 << 10 for number in range(MEMBERS)}
    with simulated_site(members, SETTINGS | {"gateway.listen": address}) as (site, engine):
        try:
            yield site.start(), engine
        finally:
            engine.clear()


def launch(user, keep_running):
    lab = user.slice()
    with closing(Client(user)) as client:
        create(client, lab, REQUEST)
        if not keep_running:
            client.cm("StopSliver", lab)
            wait(client, lab, "notready")


def create(client, lab, request=rspecs.SINGLE):
    client.cm("CreateSliver", lab, rspec=request)
    wait(client, lab, "ready")


def wait(client, lab, status):
    found = client.cm("WaitForStatus", lab, status=status, timeout=120_000)
    assert found["status"] == status, found


def costs(sites):
    """For each kind of work and each site, the median of some rounds' means."""
    rounds = defaultdict(lambda: [[] for _ in sites])
    callers = [Caller(site) for site in sites]
    for _, work in itertools.product(range(ROUNDS), WORKS):
        for seconds, caller in zip(rounds[work], callers, strict=True):
            seconds.append(caller.cost(WORKS[work]))
    return {work: list(map(statistics.median, seconds)) for work, seconds in rounds.items()}


class Caller:
    """A user with a few slices, at a site with a pool."""

    def __init__(self, site):
        self.site, self.user = site, site.user()
        self.labs = [self.user.slice() for _ in range(CALLS)]
        with closing(Client(site.user(None, "--admin"))) as admin:
            admin.json("POST", "/api/v3/config/poolsize", {"stock": CALLS})

    def cost(self, work):
        with closing(Client(self.user)) as client:
            self.wait_for_stock(client)
            before = cpu_seconds(self.site.server.pid)
            for lab in self.labs:
                work(client, lab)
            self.wait_for_stock(client)
            return (cpu_seconds(self.site.server.pid) - before) / CALLS

    @staticmethod
    def wait_for_stock(client):
        while client.json("GET", "/api/v3/status")["pools"]["stock"]["ready"] < CALLS:
            time.sleep(0.25)


def check_out_and_return(client, _):
    name = client.json("POST", "/api/v3/vm/stock")["stock"]["hostname"]
    client.json("DELETE", f"/api/v3/vm/{name.partition('.')[0]}")


WORKS = {
    "CreateSliver, to ready": create,
    "SliverStatus": lambda client, lab: client.cm("SliverStatus", lab),
    "Describe": lambda client, lab: client.am3("Describe", lab),
    "a user's list of slices": lambda client, _: client.json("GET", "/tessera/v1/slices"),
    "DeleteSlice, to gone": lambda client, lab: client.cm("DeleteSlice", lab, blocking=True),
    "a pool's checkout, return and refill": check_out_and_return,
    "the advertisement": lambda client, lab: client.cm("DiscoverResources", lab),
}


def costs_that_grow(site):
    """The costs that are expected to grow with the number of nodes."""
    held = f"with {NODES:,} nodes, {RUNNING:,} of them running"
    process = Path(f"/proc/{site.server.pid}")
    memory_kib = int(re.search(r"VmRSS:\s*(\d+)", (process / "status").read_text())[1])
    files = len(list((process / "fd").iterdir()))
    yield Row(f"Simulated: the server {held}", f"{memory_kib >> 10:,} MiB, {files:,} open files")
    idle = cpu_each(site.server.pid, [lambda: time.sleep(1)] * 6)
    yield Row("Simulated: its CPU each second while idle", duration(idle))
    scrape = cpu_each(site.server.pid, [lambda: backlog(site)] * CALLS)
    yield Row("Simulated: CPU for `/metrics`", duration(scrape))
    site.stop()
    start = time.perf_counter()
    site.start()
    eventually(lambda: time.sleep(0.5) or backlog(site) == 0, "every node to be checked", 900)
    seconds, cpu = time.perf_counter() - start, cpu_seconds(site.server.pid)
    figure = f"{duration(seconds)}, with {duration(cpu)} of CPU"
    yield Row("Simulated: a restart, until every node has been checked", figure)


def backlog(site):
    metrics = ask_as_operator(site, "/metrics").decode()
    return int(re.search(r"^tessera_reconciler_backlog (\d+)", metrics, re.M)[1])
