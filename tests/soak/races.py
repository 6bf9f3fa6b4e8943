"""Many clients at once on the same slices, tickets, pools and volumes, through different APIs.

In a race, every client asks for one thing in the same instant, and the winners are counted. In the
random load, each client makes random calls on a site that is too small for all of them.
"""

import contextlib
import json
import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from support import eventually, oneflow, rspecs, volumes
from support.client import Client, Refused
from support.host_check import HostCheck
from support.records import Records
from support.site import Site

from ._actors import encoded

CLIENTS, STUDENTS = 64, 30
ROUNDS, STEPS_EACH = 10, 150
STOCK, NODES, VOLUMES, GIB = 2, 10, 3, 1024
SETTINGS = {
    "pools.stock.size": STOCK,
    "capacity.nodes": NODES,
    "capacity.storage_mib": VOLUMES * GIB,
    "audit.entries": 200,
    "history.tickets": 20,
}
SHARED_SLICES, SHARED_VOLUMES = 6, ["v1", "v2", "v3", "v4"]


def measure(seed, scale):
    with contextlib.closing(Site(SETTINGS)) as site, contextlib.closing(ClientGroup(site)) as group:
        races = RACES * max(1, round(ROUNDS * scale))
        for race in races:
            race(group)
        yield f"Races of {CLIENTS} clients, each with the right winners", len(races)
        granted, refused, moments = group.random_load(seed, round(STEPS_EACH * scale))
        yield "Random steps on shared things: granted, refused", f"{granted}, {refused}"
        yield "Moments at which the records were checked meanwhile", moments
    with contextlib.closing(Site()) as site:
        seconds = start_a_class(site.start())
        yield f"{STUDENTS} students start one lab at once; all are ready in", f"{seconds:.1f} s"


def start_a_class(site):
    """Returns the seconds until the last student's `tessera up` had ended."""
    with ThreadPoolExecutor(2) as threads:
        students = list(threads.map(lambda _: site.user(), range(STUDENTS)))
    began = time.monotonic()
    labs = at_once(lambda it: site.json("up", "triangle", "--as", it.folder), students)
    seconds = time.monotonic() - began
    assert len({lab["name"] for lab in labs}) == STUDENTS
    for student, lab in zip(students, labs, strict=True):
        assert lab["status"] == "ready" and lab["owner"].endswith(f"+{student.name}"), lab
        login = {"username": student.name, "hostname": "127.0.0.1"}
        student.ssh({**login, "port": str(lab["nodes"][0]["port"])}, "ping -c1 -w30 b")
    assert HostCheck(site).wait_until_consistent().held("nodes") == 3 * STUDENTS
    return seconds


def at_once(work, items):
    """`work` on each item, in threads that all start in the same instant."""
    gate = threading.Barrier(len(items))

    def start(item):
        gate.wait()
        return work(item)

    with ThreadPoolExecutor(len(items)) as threads:
        return list(threads.map(start, items))


class ClientGroup:
    """The clients of one user, at a site that has `SETTINGS`. Each test leaves the site empty."""

    def __init__(self, site):
        self.site, self.user, self.host_check = site, site.start().user(), HostCheck(site)
        self.clients = [RacingClient(self, number) for number in range(CLIENTS)]
        self.labs = [self.user.slice(f"lab{number}") for number in range(CLIENTS)]
        self.owner = volumes.owner_of(self.user)
        self.template = oneflow.Flow(self.user).template(oneflow.role("web"))
        self.vms = []
        self.clear()

    def for_a_slice(self):
        self.expect(1, lambda client: client.fill(self.labs[0]), nodes=1)

    def for_a_ticket(self):
        lab = self.labs[0]
        ticket = self.clients[0].cm("GetTicket", lab, rspec=rspecs.PAIR)
        self.expect(1, lambda client: client.cm("RedeemTicket", lab, ticket=ticket), nodes=2)

    def for_room(self):
        room = NODES - STOCK
        self.expect(room, lambda client: client.fill(self.labs[client.number]), nodes=room)

    def for_volumes(self):
        self.expect(1, lambda client: client.make_volume("same"), storage=GIB)
        self.expect(
            VOLUMES, lambda client: client.make_volume(f"v{client.number}"), storage=3 * GIB
        )

    def for_vms(self):
        """The pool refills meanwhile, so only the site's size limits the winners."""
        winners = self.winners(RacingClient.check_out)
        assert STOCK <= winners <= NODES
        vms = self.checked_records()["vm"].values()
        assert sum("running" in vm["state"] for vm in vms) == winners
        self.clear()

    def expect(self, winners, attempt, nodes=0, storage=0):
        assert self.winners(attempt) == winners
        records = self.host_check.wait_until_consistent()
        assert (records.held("nodes"), records.held("storage_mib")) == (STOCK + nodes, storage)
        self.clear()

    def winners(self, attempt):
        return sum(at_once(lambda client: client.wins(attempt), self.clients))

    def random_load(self, seed, steps):
        """Returns the numbers of granted steps, refused steps and checks of the records."""

        def run(client):
            chance = random.Random(f"{seed} {client.number}")
            return Counter(client.wins(lambda it: it.step(chance)) for _ in range(steps))

        with ThreadPoolExecutor(1) as thread:
            running, moments = thread.submit(at_once, run, self.clients), 0
            while not running.done():
                self.checked_records()
                moments += 1
                time.sleep(0.1)
        outcomes = sum(running.result(), Counter())
        self.clear()
        return outcomes[True], outcomes[False], moments

    def checked_records(self):
        records = Records(self.site)
        records.assert_consistent()
        assert records.held("nodes") <= NODES and records.held("storage_mib") <= VOLUMES * GIB
        assert len(set(self.vms)) == len(self.vms), f"a VM was handed out twice: {self.vms}"
        return records

    def clear(self):
        """Deletes all that the user has, after which the site must hold only its pool's stock."""
        client = self.clients[0]
        for service in client.services():
            client.wins(lambda it, service=service: it.json("DELETE", service))
        eventually(lambda: not client.services(), "the services to go")
        for lab in client.json("GET", "/tessera/v1/slices"):
            client.json("DELETE", f"/tessera/v1/slices/{lab['name']}")
        for volume in client.json("GET", "/volumes"):
            client.wins(lambda it, volume=volume: it.json("DELETE", f"/volumes/{volume['uuid']}"))
        eventually(
            lambda: client.json("GET", "/status")["pools"]["stock"]["ready"] == STOCK, "stock", 180
        )
        self.checked_records()
        records = self.host_check.wait_until_consistent()
        # The slices' names stay registered.
        holders = [scope for scope in records["ledger"] if not scope.startswith("creator ")]
        assert holders == ["site"] and records.held("nodes") == STOCK, records["ledger"]

    def close(self):
        for client in self.clients:
            client.close()


RACES = [
    ClientGroup.for_a_slice,
    ClientGroup.for_a_ticket,
    ClientGroup.for_room,
    ClientGroup.for_volumes,
    ClientGroup.for_vms,
]


class RacingClient(Client):
    """A refusal loses the race. A server error, a lost call or a timeout raises."""

    def __init__(self, group, number):
        super().__init__(group.user)
        self.group, self.number = group, number

    def wins(self, attempt):
        try:
            attempt(self)
        except Refused:
            return False
        return True

    def fill(self, lab, rspec=rspecs.SINGLE, way=None):
        """Asks for nodes in an empty slice, in one of the ways that refuse a slice in use."""
        start = f"/tessera/v1/slices/{lab.name}/start"
        ways = [
            lambda: self.cm("CreateSliver", lab, rspec=rspec),
            lambda: self.cm("GetTicket", lab, rspec=rspec),
            lambda: self.am2("CreateSliver", lab, rspec, []),
            lambda: self.am3("Allocate", lab, rspec),
            lambda: self.json("POST", start, {"base64": encoded(rspec)}),
        ]
        ways[(self.number if way is None else way) % len(ways)]()

    def make_volume(self, name):
        owned = {"owner_uuid": self.group.owner, "networks": [volumes.NETWORK]}
        self.json("POST", "/volumes", {**owned, "name": name, "size": GIB})

    def check_out(self):
        self.group.vms.append(self.json("POST", "/api/v3/vm/stock")["stock"]["hostname"])

    def services(self):
        documents = self.json("GET", "/service")["DOCUMENT_POOL"].get("DOCUMENT", [])
        return [f"/service/{document['ID']}" for document in documents]

    def step(self, chance):
        lab = chance.choice(self.group.labs[:SHARED_SLICES])
        volume, path = chance.choice(SHARED_VOLUMES), f"/tessera/v1/slices/{lab.name}"
        mounting = rspecs.request(["a"], inside={"a": volumes.mount(volume, "/v")})
        rspec = chance.choice([rspecs.SINGLE, rspecs.PAIR, mounting])
        way, power = chance.randrange(60), chance.choice(["start", "stop", "restart"])
        vm = chance.choice(self.group.vms[-4:] or ["none"])
        pick = chance.random()

        def one_of(things):
            if not things:
                raise Refused(404, "there is none")
            return things[int(pick * len(things))]

        def named(member):
            return one_of([it for it in [self.cm("Resolve", lab, urn=lab.urn).get(member)] if it])

        def ticket():
            return self.cm("Resolve", lab, urn=named("ticket_urn"))

        def delete_volume():
            found = one_of(self.json("GET", f"/volumes?name={volume}"))
            self.json("DELETE", f"/volumes/{found['uuid']}?force={json.dumps(way % 2 == 0)}")

        scaling = {"role_name": "web", "cardinality": 1 + way % 3}
        steps = [
            *[lambda: self.fill(lab, rspec, way)] * 4,
            lambda: self.cm("RedeemTicket", lab, ticket=ticket()),
            lambda: self.cm("ReleaseTicket", lab, ticket=ticket()),
            lambda: self.cm("UpdateTicket", lab, ticket=ticket(), rspec=rspec),
            lambda: self.cm("UpdateSliver", lab, sliver_urn=named("sliver_urn"), rspec=rspec),
            lambda: self.cm("DeleteSliver", lab, sliver_urn=named("sliver_urn")),
            lambda: self.cm(f"{power.title()}Sliver", lab),
            lambda: self.cm("DeleteSlice", lab),
            lambda: self.am2("DeleteSliver", lab),
            lambda: self.am3("Provision", lab),
            lambda: self.am3("PerformOperationalAction", lab, f"geni_{power}"),
            lambda: self.am3("Delete", lab),
            lambda: self.json("POST", f"{path}/nodes/a/snapshots", {}),
            lambda: self.json("POST", f"{path}/links/ab", {"latency_us": way}),
            lambda: self.json("DELETE", path),
            lambda: self.make_volume(volume),
            delete_volume,
            self.check_out,
            lambda: self.json("DELETE", f"/api/v3/vm/{vm}"),
            lambda: self.json("DELETE", f"/tessera/v1/slices/{vm.partition('.')[0]}"),
            lambda: self.json(
                "POST", f"{self.group.template}/action", oneflow.action("instantiate")
            ),
            lambda: self.json("POST", f"{one_of(self.services())}/scale", scaling),
            *[lambda: self.json("DELETE", one_of(self.services()))] * 2,
        ]
        chance.choice(steps)()
