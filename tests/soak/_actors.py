"""A mixed load: one client for each API, each of which tracks the state that it expects.

An actor works on things of its own, so their state is the one that its last acknowledged call left
or, if a call went unanswered, the one that this would have left. Any other state is a change that
was lost or half made. Names carry a serial number, so two states are seldom equal.
"""

import base64
import itertools
import random
import uuid
from dataclasses import dataclass, replace

from support import oneflow, papi, rspecs, volumes
from support.client import Client, Refused

POOL = "stock"
SETTINGS = {f"pools.{POOL}.size": 1, "audit.entries": 200, "history.tickets": 20}
# The size of a large request, which sled would keep in a file of its own.
LARGE = 100_000
BUSY = 14


class Actor:
    """A subclass has `step()` to make one change, and `seen(records)` to read its state."""

    def __init__(self, user, seed):
        self.user, self.client = user, Client(user)
        self.random = random.Random(f"{seed} {type(self).__name__}")
        self.serials = itertools.count(1)
        self.state, self.unanswered = None, []
        # The exchanges in which its changes were acknowledged.
        self.acknowledged = []

    def change(self, after, call, *args, unless=(), **members):
        """Makes a call that leads to the state `after`, or is refused with a code in `unless`."""
        self.unanswered = [after]
        try:
            reply = call(*args, **members)
        except Refused as refusal:
            self.unanswered = []
            if refusal.code not in unless:
                raise
            return None
        self.state, self.unanswered = after, []
        self.acknowledged.append(self.client.last)
        return reply

    def check(self, records):
        seen, possible = self.seen(records), [self.state, *self.unanswered]
        assert seen in possible, f"{type(self).__name__} was promised {possible}, and has {seen}"
        self.state, self.unanswered = seen, []

    def name(self):
        return f"n{next(self.serials)}"


@dataclass(frozen=True)
class Lab:
    started: frozenset = frozenset()
    stopped: frozenset = frozenset()
    # The nodes that redeeming the ticket would leave.
    promised: frozenset = frozenset()

    @property
    def held(self):
        return self.started | self.stopped

    def redeemed(self):
        return Lab(self.started & self.promised, self.promised - self.started)


class Experimenter(Actor):
    large_share = 0.1

    def __init__(self, user, seed):
        super().__init__(user, seed)
        self.lab, self.state = user.slice(type(self).__name__.lower()), Lab()

    def seen(self, records):
        nodes = [it for it in records.slivers(self.lab.name) if it.node]
        return Lab(
            frozenset(it.name for it in nodes if it.boot),
            frozenset(it.name for it in nodes if it.held and not it.boot),
            frozenset(it.name for it in nodes if it.slice["ticket"] and it.is_wanted),
        )

    def request(self, kept=()):
        """The names of a new node and those that are kept, and a request for them on a LAN."""
        names = [*kept, self.name()]
        padding = f"<!-- {'x' * LARGE} -->" if self.random.random() < self.large_share else ""
        links = {"lan": names} if kept else {}
        return frozenset(names), rspecs.request(names, links, inside={names[-1]: padding})


class ProtoGeni(Experimenter):
    def step(self):
        state, choose = self.state, self.random.choice
        if state.promised:
            choose([self.redeem, self.redeem, self.release])()
        elif state.held:
            choose([self.update, self.update, self.start, self.start, self.stop, self.delete])()
        else:
            names, rspec = self.request()
            method, after = choose(
                [("CreateSliver", Lab(names)), ("GetTicket", Lab(promised=names))]
            )
            self.call(after, method, rspec=rspec)

    def redeem(self):
        self.call(self.state.redeemed(), "RedeemTicket", ticket=self.ticket())

    def release(self):
        self.call(replace(self.state, promised=frozenset()), "ReleaseTicket", ticket=self.ticket())

    def update(self):
        names, rspec = self.request([max(self.state.held)])
        sliver = self.resolve(self.lab.urn)["sliver_urn"]
        self.call(
            replace(self.state, promised=names), "UpdateSliver", sliver_urn=sliver, rspec=rspec
        )

    def start(self):
        self.call(Lab(self.state.held), self.random.choice(["StartSliver", "RestartSliver"]))

    def stop(self):
        self.call(Lab(stopped=self.state.held), "StopSliver")

    def delete(self):
        self.call(Lab(), "DeleteSlice")

    def ticket(self):
        return self.resolve(self.resolve(self.lab.urn)["ticket_urn"])

    def resolve(self, urn):
        return self.client.cm("Resolve", self.lab, urn=urn)

    def call(self, after, method, **members):
        self.change(after, self.client.cm, method, self.lab, unless=[BUSY], **members)


class Geni(Experimenter):
    def step(self):
        state, v2, v3, use_v2 = (
            self.state,
            self.client.am2,
            self.client.am3,
            self.random.random() < 0.5,
        )
        if state.promised:
            self.change(state.redeemed(), v3, "Provision", self.lab)
        elif state.stopped:
            start = ["PerformOperationalAction", self.lab, "geni_start"]
            self.change(Lab(state.held), v3, *start, unless=[BUSY])
        elif state.started:
            self.change(Lab(), *((v2, "DeleteSliver") if use_v2 else (v3, "Delete")), self.lab)
        elif use_v2:
            names, rspec = self.request()
            self.change(Lab(names), v2, "CreateSliver", self.lab, rspec, [])
        else:
            names, rspec = self.request()
            self.change(Lab(promised=names), v3, "Allocate", self.lab, rspec)


class Native(Actor):
    """Tessera's own API. The state is a node, its latency, its snapshots, and if it reverted."""

    PATH = "/tessera/v1/slices/native"

    def step(self):
        if not self.state:
            node = self.name()
            disk = {node: volumes.blockstore("/work", "1GB")}
            rspec = rspecs.request([node, "peer"], {"wire": [node, "peer"]}, inside=disk)
            return self.post((node, 0, (), False), "start", base64=encoded(rspec))
        node, latency, snapshots, reverted = self.state
        roll, name = self.random.random(), self.name()
        if roll < 0.2:
            self.change(None, self.client.json, "DELETE", self.PATH)
        elif roll < 0.5 or reverted:
            latency = next(self.serials)
            self.post((node, latency, snapshots, reverted), "links/wire", latency_us=latency)
        elif not snapshots:
            self.post((node, latency, (name,), reverted), f"nodes/{node}/snapshots", name=name)
        else:
            path = f"nodes/{node}/snapshots/{snapshots[0]}/revert"
            self.post((node, latency, snapshots, True), path)

    def post(self, after, path, **body):
        busy = [409] if self.state else []
        self.change(after, self.client.json, "POST", f"{self.PATH}/{path}", body, unless=busy)

    def seen(self, records):
        if not (slivers := records.slivers("native")):
            return None
        node, _, link = slivers
        lineage = node.held.get("lineage") or {"snapshots": [], "generation": 0}
        latency = link.link["members"][0]["outbound"]["latency_us"]
        snapshots = tuple(snapshot["name"] for snapshot in lineage["snapshots"])
        return node.name, latency, snapshots, lineage["generation"] > 0


class PapiActor(Actor):
    """PAPI. The state is a package's description."""

    UUID = str(uuid.UUID(int=1, version=4))

    def step(self):
        call, path, text = self.client.json, f"/packages/{self.UUID}", self.name()
        if not self.state:
            self.change(
                text, call, "POST", "/packages", papi.draft(uuid=self.UUID, description=text)
            )
        elif self.random.random() < 0.8:
            self.change(text, call, "PUT", path, {"description": text})
        else:
            self.change(None, call, "DELETE", f"{path}?force=true")

    def seen(self, _):
        packages = self.client.json("GET", "/packages")
        return next((it["description"] for it in packages if it["uuid"] == self.UUID), None)


class VolapiActor(Actor):
    """VOLAPI. The state is a volume's UUID and name."""

    def __init__(self, user, seed):
        super().__init__(user, seed)
        self.owned = {"owner_uuid": volumes.owner_of(user), "networks": [volumes.NETWORK]}

    def step(self):
        call, name = self.client.json, self.name()
        if not self.state:
            id_ = str(uuid.UUID(int=next(self.serials), version=4))
            self.change(
                (id_, name), call, "POST", "/volumes", {**self.owned, "uuid": id_, "name": name}
            )
        elif self.random.random() < 0.6:
            id_, _ = self.state
            self.change((id_, name), call, "POST", f"/volumes/{id_}", {"name": name})
        else:
            self.change(None, call, "DELETE", f"/volumes/{self.state[0]}")

    def seen(self, _):
        found = self.client.json("GET", "/volumes?name=n*")
        assert [it["state"] for it in found] in ([], ["ready"]), found
        return next(((it["uuid"], it["name"]) for it in found), None)


class VmpoolerActor(Actor):
    """vmpooler. The state is the tags of the one VM that is checked out."""

    def step(self):
        call, tags = self.client.json, {"mark": self.name()}
        if self.state is None:
            taken = self.change({}, call, "POST", f"/api/v3/vm/{POOL}", unless=[503])
            self.vm = taken and taken[POOL]["hostname"]
        elif self.random.random() < 0.6:
            self.change(tags, call, "PUT", f"/api/v3/vm/{self.vm}", {"tags": tags})
        else:
            self.change(None, call, "DELETE", f"/api/v3/vm/{self.vm}")

    def seen(self, records):
        taken = [vm for vm in records["vm"].values() if "running" in vm["state"]]
        assert len(taken) <= 1, f"one VM was checked out, and these are held: {taken}"
        if not taken:
            return None
        self.vm = taken[0]["name"]
        return taken[0]["tags"]


class OneFlowActor(Actor):
    """OneFlow. The state is a service's name and size."""

    def __init__(self, user, seed):
        super().__init__(user, seed)
        self.template = oneflow.Flow(user).template(oneflow.role("web"))

    def step(self):
        call = self.client.json
        if not self.state:
            name = self.name()
            order = oneflow.action("instantiate", merge_template={"name": name})
            made = self.change((name, 1), call, "POST", f"{self.template}/action", order)
            self.path = f"/service/{made['DOCUMENT']['ID']}"
        elif self.random.random() < 0.8:
            name, size = self.state
            order = {"role_name": "web", "cardinality": 3 - size}
            self.change(
                (name, 3 - size), call, "POST", f"{self.path}/scale", order, unless=[400, 409]
            )
        else:
            self.change(None, call, "DELETE", self.path)

    def seen(self, records):
        services = list(records["service"].values())
        assert len(services) <= 1, f"one service was wanted, and there are {len(services)}"
        if not services:
            return None
        header, [role] = services[0]["header"], services[0]["roles"]
        self.path = f"/service/{header['id']}"
        return header["name"], len(role["vms"])


class FederationActor(Actor):
    """The Common Federation API. The state is a slice's description."""

    def __init__(self, user, seed):
        super().__init__(user, seed)
        self.urn, self.state = user.slice("registrar").urn, ""

    def step(self):
        text = self.name()
        options = {"fields": {"SLICE_DESCRIPTION": text}}
        self.change(
            text, self.client.rpc, "/federation/2", "update", "SLICE", self.urn, [], options
        )

    def seen(self, records):
        return records["registration"][self.urn.lower()]["description"]


def all_actors(admin, seed):
    """One actor of each kind, at a site that has `SETTINGS`."""
    kinds = [
        ProtoGeni,
        Geni,
        Native,
        PapiActor,
        VolapiActor,
        VmpoolerActor,
        OneFlowActor,
        FederationActor,
    ]
    return [kind(admin, seed) for kind in kinds]


def encoded(rspec):
    return base64.b64encode(rspec.encode()).decode()
