"""The engine's REST API and event stream, on a Unix socket, for one project.

All its state belongs to one thread. A read that it does not know finds nothing, and a change that
it does not know succeeds and does nothing.
"""

import asyncio
import hashlib
import itertools
import json
import shutil
import tempfile
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import parse_qsl

from .guest import Multiplexer
from .protocol import BINARY, PING, TEXT, Connection, Refusal
from .storage import Pool

CORES = 8
EXTENSIONS = [
    "clustering_evacuation",
    "container_cpu_time",
    "event_lifecycle",
    "event_project",
    "image_compression_algorithm",
    "instances",
    "projects",
    "resources_v2",
    "snapshot_expiry_creation",
]
INCUS_EXTENSIONS = ["instance_memory_swap_bytes"]
POWER = {"start": "Running", "stop": "Stopped", "freeze": "Frozen", "unfreeze": "Running"}
PING_SECONDS = 10
OPERATIONS_KEPT = 4096


@dataclass
class Member:
    memory_mib: int
    status: str = "Online"
    answers: bool = True
    config: dict = field(default_factory=dict)


@dataclass
class Instance:
    """`files` is any value that a test puts there, which snapshots save and restore."""

    name: str
    location: str
    config: dict
    devices: dict
    status: str = "Stopped"
    boots: int = 0
    files: object = None
    snapshots: dict = field(default_factory=dict)
    sockets: set = field(default_factory=set)

    @property
    def is_switch(self):
        return "switch-" in self.name

    def record(self):
        own = {key: getattr(self, key) for key in ("name", "location", "config", "devices")}
        plain = {"architecture": "x86_64", "description": "", "profiles": []}
        return {**own, **plain, "status": self.status}

    def hang_up(self):
        for socket in self.sockets:
            socket.close()


@dataclass
class Exec:
    instance: Instance
    sockets: dict = field(default_factory=dict)


class Engine:
    """`members` maps names to MiB of memory. `refused` has the paths that found a member away."""

    def __init__(self, members, pool_driver="btrfs", is_incus=False):
        self.socket = Path(tempfile.mkdtemp(prefix="tessera-engine-")) / "unix.socket"
        self.members = {name: Member(memory_mib) for name, memory_mib in members.items()}
        self.refused, self._is_incus = set(), is_incus
        self._instances, self._images, self._projects = {}, {}, {}
        self.pool = Pool(pool_driver, self._instances)
        self._operations, self._execs, self._numbers = {}, {}, itertools.count(1)
        self._connections, self._listeners, self._faults = set(), set(), []
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._run(self._listen())

    def nodes(self, member=None):
        found = self._call(lambda: [it for it in self._instances.values() if not it.is_switch])
        return [instance for instance in found if member in (None, instance.location)]

    @contextmanager
    def away(self, member, *, keeps_running=False, status="Offline", sends_event=True):
        """The member is without power, or with `keeps_running` only cut off.

        `status` is what the engine says of it meanwhile. An engine has no event for that, but
        `sends_event` sends one about members, to save a wait.
        """

        def set_status(status, answers):
            self.members[member].status, self.members[member].answers = status, answers
            if sends_event:
                self._members_changed()

        def lose():
            set_status(status, answers=False)
            for instance in self._instances.values():
                if instance.location == member:
                    instance.hang_up()
                    instance.status = instance.status if keeps_running else "Stopped"

        self._call(lose)
        try:
            yield
        finally:
            self._call(lambda: set_status("Online", answers=True))

    @contextmanager
    def unreachable(self):
        """Nothing answers on the socket. The instances run on."""
        self._run(self._stop_listening())
        try:
            yield
        finally:
            self._run(self._listen())

    def configure(self, member, config):
        self.members[member].config = config
        self._call(self._members_changed)

    def expel(self, member):
        """As `lxc cluster remove --force`: the engine forgets the member and all that it had."""

        def forget():
            del self.members[member]
            self._members_changed()
            for instance in list(self._instances.values()):
                if instance.location == member:
                    self._instances.pop(instance.name).hang_up()

        self._call(forget)

    def clear(self):
        """Forgets every instance, so that a large site need not remove each one."""
        self._call(self._instances.clear)

    def close(self):
        """Fails if the simulation itself ever did."""
        self._run(self._stop_listening())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        shutil.rmtree(self.socket.parent)
        if self._faults:
            raise self._faults[0]

    def _run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

    def _call(self, function):
        async def call():
            return function()

        return self._run(call())

    async def _listen(self):
        self._server = await asyncio.start_unix_server(self._serve, self.socket, backlog=4096)
        self._ping()

    async def _stop_listening(self):
        self._server.close()
        self._next_ping.cancel()
        # This includes connections that were accepted and are not yet served.
        while others := asyncio.all_tasks() - {asyncio.current_task()}:
            for connection in self._connections:
                connection.close()
            await asyncio.wait(others, timeout=0.05)

    def _ping(self):
        for listener in self._listeners:
            listener.send(PING)
        self._next_ping = self._loop.call_later(PING_SECONDS, self._ping)

    async def _serve(self, reader, writer):
        connection = Connection(reader, writer)
        self._connections.add(connection)
        try:
            while "upgrade" not in (request := await connection.request()).headers:
                connection.reply(*self._reply(request))
            connection.upgrade(request)
            await (self._tell if request.path == ["events"] else self._carry)(request, connection)
        except (EOFError, OSError):
            pass
        except Exception as fault:
            self._faults.append(fault)
        finally:
            self._connections.remove(connection)
            connection.close()

    async def _tell(self, _, listener):
        self._listeners.add(listener)
        try:
            async for _ in listener.messages():
                pass
        finally:
            self._listeners.remove(listener)

    async def _carry(self, request, socket):
        """One of an exec's streams. Any command is treated as the stream multiplexer."""
        number, stream = request.path[1], request.query["secret"]
        run = self._execs[number]
        instance, multiplexer = run.instance, Multiplexer(run.instance)
        run.sockets[stream] = socket
        if len(run.sockets) == 3:
            del self._execs[number]
            run.sockets["1"].send(BINARY, multiplexer.greeting)
        instance.sockets.add(socket)
        try:
            async for data in socket.messages():
                if answer := multiplexer.answer(data):
                    run.sockets["1"].send(BINARY, answer)
        finally:
            instance.sockets.remove(socket)

    def _reply(self, request):
        try:
            if request.method == "GET":
                return 200, {"type": "sync", "metadata": self._read(request)}
            if operation := self._change(request):
                return 202, {"type": "async", "metadata": operation}
            return 200, {"type": "sync", "metadata": {}}
        except Refusal as refusal:
            if refusal.status >= 500:
                self.refused.add("/".join(request.path))
            return refusal.status, {"type": "error", "error": refusal.text}

    def _read(self, request):
        match request.path:
            case []:
                server, more = ("incus", INCUS_EXTENSIONS) if self._is_incus else ("lxd", [])
                own = {"server": server, "server_name": min(self.members), "server_clustered": True}
                return {"auth": "trusted", "api_extensions": EXTENSIONS + more, "environment": own}
            case ["cluster", "members"]:
                return [
                    {"server_name": name, "status": member.status, "config": member.config}
                    for name, member in self.members.items()
                ]
            case ["resources"]:
                memory = {"total": self._member(request.query["target"]).memory_mib << 20}
                return {"cpu": {"architecture": "x86_64", "total": CORES}, "memory": memory}
            case ["storage-pools", _]:
                return {"driver": self.pool.driver}
            case ["storage-pools", _, "volumes", *_]:
                return self.pool.list_volumes()
            case ["networks", _]:
                return {"config": {}}
            case ["projects", name] if name in self._projects:
                return self._projects[name]
            case ["images"]:
                return [{"fingerprint": key, "properties": it} for key, it in self._images.items()]
            case ["operations", number, *_] if number in self._operations:
                return self._operations[number]
            case ["instances"]:
                return [self._listed(instance) for instance in self._instances.values()]
            case ["instances", name]:
                return self._instance(name).record()
            case ["instances", name, "snapshots"]:
                snapshots = self._instance(name).snapshots
                return [f"/1.0/instances/{name}/snapshots/{it}" for it in snapshots]
            case ["instances", name, "state"]:
                runs = self._instance(name).status != "Stopped"
                return {"pid": int(runs), "cpu": {"usage": 0}, "memory": {"usage": 0}}
        raise Refusal

    def _change(self, request):
        """Gives the operation, for a change that is one."""
        match request.method, request.path:
            case "POST", ["projects"]:
                self._projects[request.json["name"]] = request.json
                return None
            case "DELETE", ["projects", name]:
                del self._projects[name]
                return None
            case "POST", ["images"]:
                properties = dict(parse_qsl(request.headers["x-lxd-properties"]))
                self._images[hashlib.sha256(request.body).hexdigest()] = properties
            case "DELETE", ["images", fingerprint]:
                del self._images[fingerprint]
            case "POST", ["instances"]:
                self._create(request.json, request.query["target"])
            case "POST", ["storage-pools", _, "volumes", "custom"]:
                self.pool.create_volume(request.json, request.query["target"])
            case "DELETE", ["storage-pools", _, "volumes", "custom", name]:
                self.pool.delete_volume(name)
            case "POST", ["instances", name, "snapshots"]:
                self.pool.take_snapshot(self._instance(name), request.json["name"])
            case "DELETE", ["instances", name, "snapshots", snapshot]:
                self.pool.delete_snapshot(self._instance(name), snapshot)
            case "PUT", ["instances", name] if "restore" in request.json:
                self.pool.restore(self._instance(name), request.json["restore"])
            case "PUT", ["instances", name]:
                instance, record = self._instance(name), request.json
                self.pool.check_devices(instance, record["devices"])
                instance.config, instance.devices = record["config"], record["devices"]
            case "PUT", ["instances", name, "state"]:
                self._order(self._instance(name), request.json["action"])
            case "DELETE", ["instances", name]:
                if self._instance(name).status != "Stopped":
                    raise Refusal(400, "Instance is running")
                del self._instances[name]
                self._happened(name, "deleted")
            case "POST", ["instances", name, "exec"]:
                return self._exec(self._instance(name))
            case _:
                return None
        return self._operation()

    def _create(self, order, member):
        self._member(member)
        name = order["name"]
        if name in self._instances:
            raise Refusal(409, "This instance already exists")
        if order["source"]["fingerprint"] not in self._images:
            raise Refusal(404, "Image not found")
        self._instances[name] = Instance(name, member, order["config"], order["devices"])

    def _order(self, instance, action):
        if instance.status == POWER[action]:
            raise Refusal(400, f"The instance is already {instance.status.lower()}")
        instance.status = POWER[action]
        instance.boots += action == "start"
        if action == "stop":
            instance.hang_up()
            self._happened(instance.name, "stopped")

    def _exec(self, instance):
        if instance.status != "Running":
            raise Refusal(400, "Instance is not running")
        number = str(next(self._numbers))
        self._execs[number] = Exec(instance)
        return {"id": number, "status_code": 103, "metadata": {"fds": {fd: fd for fd in "012"}}}

    def _operation(self):
        """An operation that has already ended, as the event stream or a GET of it will report."""
        number = str(next(self._numbers))
        self._operations[number] = {"id": number, "status_code": 200}
        if len(self._operations) > OPERATIONS_KEPT:
            del self._operations[next(iter(self._operations))]
        self._publish("operation", self._operations[number])
        return {"id": number, "status_code": 103}

    def _happened(self, name, what):
        source = f"/1.0/instances/{name}"
        self._publish("lifecycle", {"action": f"instance-{what}", "source": source})

    def _members_changed(self):
        self._publish("lifecycle", {"action": "cluster-member-updated", "source": "/1.0/cluster"})

    def _publish(self, kind, metadata):
        for listener in self._listeners:
            listener.send(TEXT, json.dumps({"type": kind, "metadata": metadata}).encode())

    def _member(self, name):
        if name not in self.members:
            raise Refusal(404, "Cluster member not found")
        if not self.members[name].answers:
            raise Refusal(500, "Missing event connection with target cluster member")
        return self.members[name]

    def _instance(self, name):
        if name not in self._instances:
            raise Refusal(404, "Instance not found")
        self._member(self._instances[name].location)
        return self._instances[name]

    def _listed(self, instance):
        with suppress(Refusal):
            return self._instance(instance.name).record()
        return {"name": instance.name, "location": instance.location, "status": "Error"}
