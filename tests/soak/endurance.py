"""Create-and-delete cycles with real nodes, which must leave the server as they found it.

History and the audit trail grow by design until they are full, so both are set small enough to
fill during the warm-up. A pool's VM stays on record for a week, so those records are counted apart.
"""

import os
import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from support import eventually, oneflow, rspecs, volumes
from support.client import Client, Refused
from support.host_check import HostCheck
from support.site import Site

from ._actors import encoded

CYCLES, SAMPLES, WORKERS = 20_000, 20, 4
MIB = 1 << 20
# How far the highest sample of the last third may be above that of the middle one: by a part of
# it, and then by an amount.
SLACK = {
    "memory": (0.1, 4 * MIB),
    "descriptors": (0, 0),
    "records": (0, 30),
    "store": (0.25, MIB),
}


def measure(seed, scale):
    cycles = round(CYCLES * scale)
    with closing(Site(settings(cycles))) as site:
        workload = Workload(site.start(), seed)
        samples = [workload.run(cycles // SAMPLES) for _ in range(SAMPLES)]
    yield "Cycles", ", ".join(f"{count} {kind}" for kind, count in workload.done.most_common())
    for what, title, unit in [
        ("memory", "Resident memory, MiB", MIB),
        ("descriptors", "Descriptors", 1),
        ("store", "The store on disk, MiB", MIB),
        ("records", "Records, less those of VMs", 1),
        ("vms", "Destroyed VMs on record", 1),
    ]:
        series = " ".join(f"{round(sample[what] / unit, 1):g}" for sample in samples)
        yield f"{title}, after each {cycles // SAMPLES} cycles", series
    assert_level(samples)


def settings(cycles):
    kept = max(cycles // SAMPLES, 10)
    return {"pools.stock.size": 1, "audit.entries": kept, "history.tickets": kept // 4}


def assert_level(samples, measures=SLACK):
    third = len(samples) // 3
    for what in measures:
        part, amount = SLACK[what]
        series = [sample[what] for sample in samples]
        before, after = max(series[-2 * third : -third]), max(series[-third:])
        assert after <= before * (1 + part) + amount, f"{what} grew: {series}"


class Workload:
    def __init__(self, site, seed):
        self.site, self.host_check, self.done = site, HostCheck(site), Counter()
        user = site.user()
        template = oneflow.Flow(user).template(oneflow.role("web"))
        self.workers = [Worker(user, template, f"{seed} {number}") for number in range(WORKERS)]
        # With its last volume a site closes the NFS port, which would show as a descriptor.
        volumes.Volume(user)

    def run(self, cycles):
        """Returns a sample of the server after so many more cycles."""
        shares = [len(range(number, cycles, WORKERS)) for number in range(WORKERS)]
        with ThreadPoolExecutor(WORKERS) as threads:
            self.done += sum(threads.map(Worker.work, self.workers, shares), Counter())
        return self.sample()

    def sample(self):
        records = self.host_check.wait_until_consistent()
        process = Path(f"/proc/{self.site.server.pid}")
        vms = sum("destroyed" in vm["state"] for vm in records["vm"].values())
        files = (self.site.data / "store").rglob("*")
        return {
            "memory": int((process / "statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE"),
            "descriptors": min(len(os.listdir(process / "fd")) for _ in _for_a_moment()),
            "store": sum(map(_bytes_on_disk, files)),
            # Each destroyed VM has a record and a deadline.
            "records": sum(map(len, records.tables.values())) - 2 * vms,
            "vms": vms,
        }


class Worker(Client):
    """Each cycle waits until its nodes are ready, and then deletes them."""

    def __init__(self, user, template, seed):
        super().__init__(user)
        self.lab, self.template, self.random = user.slice(), template, random.Random(seed)
        self.path = f"/tessera/v1/slices/{self.lab.name}"
        self.owned = {"owner_uuid": volumes.owner_of(user), "networks": [volumes.NETWORK]}

    def work(self, cycles):
        weights = {
            self.native: 50,
            self.protogeni: 20,
            self.geni: 15,
            self.linked: 7,
            self.oneflow: 4,
            self.vmpooler: 3,
            self.volume: 1,
        }
        chosen = self.random.choices(list(weights), list(weights.values()), k=cycles)
        for cycle in chosen:
            cycle()
        self.close()
        return Counter(cycle.__name__ for cycle in chosen)

    def native(self, rspec=rspecs.SINGLE):
        self.json("POST", f"{self.path}/start", {"base64": encoded(rspec)})
        self.await_ready()
        self.json("DELETE", self.path)

    def linked(self):
        self.native(rspecs.PAIR)

    def protogeni(self):
        self.cm("CreateSliver", self.lab, rspec=rspecs.SINGLE)
        self.await_ready()
        self.cm("DeleteSlice", self.lab)

    def geni(self):
        self.am2("CreateSliver", self.lab, rspecs.SINGLE, [])
        self.await_ready()
        self.am3("Delete", self.lab)

    def oneflow(self):
        made = self.json("POST", f"{self.template}/action", oneflow.action("instantiate"))
        path = f"/service/{made['DOCUMENT']['ID']}"

        def state():
            return self.json("GET", path)["DOCUMENT"]["TEMPLATE"]["BODY"]["state"]

        eventually(lambda: state() == oneflow.RUNNING, "a service")
        self.json("DELETE", path)

    def vmpooler(self):
        taken = eventually(lambda: self.unless(503, "POST", "/api/v3/vm/stock"), "a VM")
        self.json("DELETE", f"/api/v3/vm/{taken['stock']['hostname']}")

    def volume(self):
        made = self.json("POST", "/volumes", self.owned)
        path = f"/volumes/{made['uuid']}"
        eventually(lambda: self.json("GET", path)["state"] == "ready", "a volume")
        self.native(rspecs.request(["a"], inside={"a": volumes.mount(made["name"], "/v")}))
        self.json("DELETE", path)

    def await_ready(self):
        eventually(lambda: self.json("GET", f"{self.path}/settled")["status"] == "ready", "a node")

    def unless(self, code, *call):
        try:
            return self.json(*call)
        except Refused as refusal:
            if refusal.code != code:
                raise
            return None


def _for_a_moment():
    """Connections that were just closed are still the server's for an instant."""
    for _ in range(10):
        yield time.sleep(0.02)


def _bytes_on_disk(path):
    try:
        return path.stat().st_blocks * 512
    except FileNotFoundError:
        return 0
