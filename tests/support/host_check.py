"""Compares a site's records with its processes, mounts, links, cgroups, ports and folders.

`leftovers.Footprint` follows one slice that was seen running. This starts from the host instead,
so it also finds what a crash left before anyone saw it.
"""

import contextlib
import json
import os
import re
import time
from collections import defaultdict
from pathlib import Path

from . import eventually
from .client import ask_as_operator
from .leftovers import Process, helpers, listening, site_processes
from .records import Records

NODE_DISK = re.compile(r"upperdir=\S*\bnodes/(\d+)/")


class HostCheck:
    """Keep one for the whole of a test: it compares each check with the one before."""

    def __init__(self, site):
        self.site, self.folder = site, site.data / "nodes"
        self.parent_cgroups = set()
        # The init process of each node, by its sliver id and boot number.
        self.inits = {}
        self.nodes_kept = 0

    def wait_until_consistent(self, seconds=120):
        """Waits until the host has exactly what the records say, and returns the records."""
        began = time.monotonic()
        while True:
            eventually(self._is_idle, "the reconciler to catch up", max(seconds, 60))
            records = Records(self.site)
            records.assert_consistent()
            differences, inits = self.compare(records)
            if not differences:
                break
            waited = time.monotonic() - began
            assert waited < seconds, f"the host and the records differ: {differences}"
            time.sleep(0.03 + waited / 4)
        untouched = self.inits.keys() & inits.keys()
        rebooted = [node for node, boot in untouched if self.inits[node, boot] != inits[node, boot]]
        assert not rebooted, f"untouched nodes lost their processes: {rebooted}"
        self.inits, self.nodes_kept = inits, self.nodes_kept + len(untouched)
        return records

    def compare(self, records):
        """Returns what is left over or missing, by kind, and each node's init process."""
        self.remember_cgroups()
        held = [it for it in records.slivers() if it.held]
        running = {it.id: it for it in held if it.node and it.boot}
        processes, helper_processes = site_processes(self.site), helpers(self.site)
        inits = _inits(processes)
        findings = {
            "processes": _differ(inits, running)
            | self._stray_processes(processes, helper_processes, inits, held),
            "mounts": self._mounts(helper_processes, inits, running),
            "links": _links(helper_processes, held),
            "loop devices": self._loop_devices(),
            "cgroups": self._cgroups(running, held),
            "ports": self._ports(running),
            "folders": self._folders(records, held, running),
            "work": self._unfinished(records),
        }
        boots = {(node, running[node].boot): inits[node][0] for node in inits if node in running}
        return {kind: found for kind, found in findings.items() if found}, boots

    def remember_cgroups(self):
        """Saves the site's parent cgroups, as the driver drops its list even if removal fails."""
        with contextlib.suppress(FileNotFoundError, json.JSONDecodeError):
            record = json.loads((self.folder / "cgroups").read_text())["record"]
            self.parent_cgroups |= {Path(hierarchy["dir"]) for hierarchy in record}

    def assert_nothing_is_left(self):
        """For a site that has no volumes, after `stop --destroy`."""

        def left():
            cgroups = [folder for folder in self.parent_cgroups if folder.exists()]
            return [*site_processes(self.site), *cgroups, *self._loops(), *self.folder.rglob("*")]

        with contextlib.suppress(AssertionError):
            eventually(lambda: not left(), "the kernel to release everything")
        assert not left(), f"left behind: {left()}"

    def _is_idle(self):
        metrics = ask_as_operator(self.site, "/metrics").decode()
        return re.search(r"^tessera_reconciler_backlog 0$", metrics, re.M)

    def _unfinished(self, records):
        slices = json.loads(ask_as_operator(self.site, "/tessera/v1/slices"))
        nodes = [node for slice_ in slices for node in slice_["nodes"]]
        return {
            *(f"{it['id']} is {it['status']}: {it['error']}" for it in nodes if _is_unsettled(it)),
            *(f"volume {uuid}" for uuid in records["volume-unsettled"]),
            *(
                key
                for key, it in records["vm-queue"].items()
                if it["queue"] not in ("ready", "running")
            ),
            *(
                f"service {key}"
                for key, it in records["service"].items()
                if it["state"] != "running"
            ),
        }

    def _stray_processes(self, processes, helper_processes, inits, held):
        names = [_name(process) for process in helper_processes]
        strays = {f"{name} too many" for name in names if names.count(name) > bool(held)}
        strays |= {f"node {node} runs twice" for node, found in inits.items() if len(found) > 1}
        others = processes - {Process.of(self.site.server.pid), *helper_processes}
        return strays | {f"{it.pid} {_name(it)}" for it in others if it.alive and not _node_of(it)}

    def _mounts(self, helper_processes, inits, running):
        outside = Path(f"/proc/{self.site.server.pid}/mountinfo").read_text().splitlines()
        found = {line for line in outside if f" {self.folder}/" in line}
        for helper in helper_processes:
            disks = map(int, NODE_DISK.findall(helper.read("mountinfo")))
            found |= {f"the disk of node {node}" for node in disks if node not in running}
        for node in inits.keys() & running.keys():
            points = [line.split()[4] for line in inits[node][0].read("mountinfo").splitlines()]
            wanted = [mount["path"] for mount in running[node].node["spec"]["mounts"]]
            counts = {path: points.count(path) for path in wanted}
            found |= {f"{path} {n} times in node {node}" for path, n in counts.items() if n != 1}
        return found

    def _loops(self):
        files = Path("/sys/block").glob("loop*/loop/backing_file")
        return [file.parts[3] for file in files if str(self.folder) in _text(file)]

    def _loop_devices(self):
        devices = self._loops()
        return set(devices) if len(devices) > (self.folder / "pool.btrfs").exists() else set()

    def _cgroups(self, running, held):
        parents = [folder for folder in self.parent_cgroups if folder.exists()]
        wanted = [f"{it.slice['id']}-{node}" for node, it in running.items()]
        found = set() if held else set(parents)
        for parent in parents:
            children = [name for name in _names(parent) if re.fullmatch(r"\d+-\d+", name)]
            found |= _differ(children, wanted)
        # All of one site's parent cgroups have one name.
        return found | (set(parents) if len({parent.name for parent in parents}) > 1 else set())

    def _ports(self, running):
        first, last = self.site.settings["gateway.ports"]
        ports = {port for port in listening(Process.of(os.getpid())) if first <= port <= last}
        return _differ(ports, [it.node["port"] for it in running.values()])

    def _folders(self, records, held, running):
        slices = self.folder / "slices"
        found = {str(path.relative_to(slices)) for path in slices.glob("*/*/*")}
        allowed = {f"{it.slice['id']}/{'nodes' if it.node else 'links'}/{it.id}" for it in held}
        found = (found - allowed) | (set(_names(slices)) - {str(it.slice["id"]) for it in held})

        pool = self.pool()
        found |= _differ(_names(pool / "volumes"), records["volume"])
        nodes = {str(it.id): it for it in held if it.node}
        disks = _names(pool / "nodes")
        found |= {f"the disk of node {node}" for node in disks if node not in nodes}
        found |= {f"no disk for node {node}" for node in running if str(node) not in disks}
        for node in nodes.keys() & disks:
            lineage = nodes[node].held.get("lineage") or {"generation": 0, "snapshots": []}
            wanted = [f"snapshot-{it['id']}" for it in lineage["snapshots"]]
            stores = [it for it in _names(pool / "nodes" / node) if not it.startswith("scratch-")]
            found |= _differ(stores, [*wanted, f"disk-{lineage['generation']}"])
        return found

    def pool(self):
        """The storage pool. With quotas it is a detached mount, reached by the server's fd."""
        if (self.folder / "pool.btrfs").exists():
            for descriptor in Path(f"/proc/{self.site.server.pid}/fd").iterdir():
                with contextlib.suppress(OSError):
                    if os.readlink(descriptor) == "/":
                        return descriptor
        return self.folder / "pool"


def _links(helper_processes, held):
    """A bridge or a port is named by a letter and the id of its sliver."""
    tables = [
        helper.read("net/dev") for helper in helper_processes if _name(helper) == "tessera-keeper"
    ]
    devices = {name for table in tables for name in re.findall(r"^ *([a-z]\d+):", table, re.M)}
    links = [it for it in held if it.link and it.boot]
    wired = {(it.slice["id"], end["interface"]) for it in links for end in it.link["members"]}
    wanted = {f"l{it.id}" for it in links} | {
        f"p{granted['id']}"
        for it in held
        if it.node and it.boot
        for asked, granted in zip(it.node["spec"]["interfaces"], it.node["interfaces"], strict=True)
        if (it.slice["id"], asked["name"]) in wired
    }
    # A port that is shaped has further devices of its number.
    return _differ(
        {name for name in devices if name[0] == "p" or f"p{name[1:]}" not in wanted}, wanted
    )


def _inits(processes):
    """The processes that are PID 1 in a node, by the node's sliver id."""
    inits = defaultdict(list)
    for process in processes:
        if (node := _node_of(process)) and re.search(
            r"^NSpid:.*\t1$", process.read("status"), re.M
        ):
            inits[node].append(process)
    return dict(inits)


def _node_of(process):
    disk = NODE_DISK.search(process.read("mountinfo").partition("\n")[0])
    return disk and int(disk[1])


def _is_unsettled(node):
    return node["status"] not in ("ready", "stopped")


def _differ(found, wanted):
    found, wanted = set(found), set(wanted)
    return {f"{it} is left over" for it in found - wanted} | {f"no {it}" for it in wanted - found}


def _name(process):
    return process.read("cmdline").partition("\0")[0]


def _names(folder):
    with contextlib.suppress(OSError):
        return os.listdir(folder)
    return []


def _text(path):
    with contextlib.suppress(OSError):
        return path.read_text()
    return ""
