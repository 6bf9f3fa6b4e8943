"""What a slice has on the host, noted while it is up, so that its removal can be checked.

    footprint = Footprint(site, manifest)
    ...delete the slice...
    footprint.assert_gone()

Other sites run on the same machine, and the kernel reuses process and namespace numbers. So a
process is known by its start time too, and a namespace is only sought among this site's processes.
"""

import contextlib
import os
import re
import time
from dataclasses import dataclass
from pathlib import Path

NAMESPACES = ["user", "pid", "mnt", "net", "uts", "ipc"]
LISTEN = "0A"


@dataclass(frozen=True)
class Process:
    pid: int
    started: int

    @classmethod
    def of(cls, pid):
        """The live process with this number, or None. A zombie is not live."""
        stat = _stat(pid)
        return cls(pid, int(stat[19])) if stat and stat[0] not in "ZX" else None

    @property
    def alive(self):
        return Process.of(self.pid) == self

    @property
    def parent(self):
        stat = _stat(self.pid)
        return int(stat[1]) if stat else None

    def read(self, name):
        return _read(f"/proc/{self.pid}/{name}")

    def namespaces(self):
        return _targets(f"/proc/{self.pid}/ns/{kind}" for kind in NAMESPACES)

    def open_files(self):
        with contextlib.suppress(OSError):
            return _targets(list(Path(f"/proc/{self.pid}/fd").iterdir()))
        return set()

    def cgroups(self):
        """The folders of the cgroups that Tessera put the process in."""
        paths = {line.split(":", 2)[2] for line in self.read("cgroup").splitlines()}
        mounts = [line.split() for line in _read("/proc/self/mounts").splitlines()]
        roots = [mount[1] for mount in mounts if mount[2] in ("cgroup", "cgroup2")]
        folders = {Path(root + path) for root in roots for path in paths if "/tessera-" in path}
        return {folder for folder in folders if folder.exists()}


def processes():
    found = (Process.of(int(name)) for name in os.listdir("/proc") if name.isdigit())
    return [process for process in found if process]


def helpers(site, name=""):
    """The site's helper processes (`tessera-keeper` and so on), or those of one name."""
    commands = {process: process.read("cmdline").split("\0") for process in processes()}
    return [
        process
        for process, words in commands.items()
        if words[0].startswith(f"tessera-{name}") and str(site.data / "nodes") in words
    ]


def site_processes(site):
    """The server, the driver's helpers, and all that descends from them."""
    everyone = {process: process.parent for process in processes()}
    found = set(helpers(site))
    found |= {one for one in everyone if str(site.data / "store") in _store_of(one)}
    while True:
        pids = {process.pid for process in found}
        children = {process for process, parent in everyone.items() if parent in pids} - found
        if not children:
            return found
        found |= children


class Footprint:
    """`manifest` is a `Manifest` of a slice whose nodes are all running."""

    def __init__(self, site, manifest):
        self.site = site
        self.slices = site.data / "nodes" / "slices"
        numbers = [manifest.sliver(node).rsplit("+", 1)[1] for node in manifest.nodes]
        [self.folder] = {next(self.slices.glob(f"*/nodes/{n}")).parents[1] for n in numbers}
        self.disk_mount = re.compile(rf"upperdir=\S*\bnodes/({'|'.join(numbers)})/")
        self.helpers = set(helpers(site))
        self.processes = {
            process
            for process in site_processes(site) - self.helpers
            if self.disk_mount.search(process.read("mountinfo").partition("\n")[0])
        }
        of_nodes = {name for process in self.processes for name in process.namespaces()}
        self.namespaces = of_nodes - {name for one in self.helpers for name in one.namespaces()}
        self.cgroups = {folder for process in self.processes for folder in process.cgroups()}
        self.ports = {int(login.get("port")) for login in manifest.root.findall(".//{*}login")}
        # The pool of disks may be mounted where only the helpers see it.
        views = ["", *(f"/proc/{helper.pid}/root" for helper in self.helpers)]
        disks = [Path(f"{view}{site.data}/nodes/pool/nodes/{n}") for view in views for n in numbers]
        self.folders = {self.folder, *filter(os.path.exists, disks)}

        assert {folder.name for folder in self.folders} >= set(numbers), "a disk was not found"
        networks = [name for name in self.namespaces if name.startswith("net:")]
        assert len(networks) >= len(numbers), "the slice's nodes were not all found running"

    @property
    def is_running(self):
        return any(process.alive for process in self.processes)

    def left(self):
        """What is still there, by kind. After a site's last slice, that includes helpers."""
        ours = site_processes(self.site)
        is_last = not set(self.slices.glob("*")) - {self.folder}
        mounts = {line for one in ours for line in one.read("mountinfo").splitlines()}
        mounts = {line for line in mounts if self.disk_mount.search(line)}
        on_host = _read("/proc/self/mountinfo").splitlines()
        mounts |= {line for line in on_host if f"{self.folder}/" in line}
        held = {name for one in ours for name in one.namespaces() | one.open_files()}
        started = self.processes | (self.helpers if is_last else set())
        cgroups = self.cgroups | {folder.parent for folder in self.cgroups if is_last}
        left = {
            "processes": {process for process in started if process.alive},
            "mounts": mounts,
            "namespaces": self.namespaces & held,
            "cgroups": {folder for folder in cgroups if folder.exists()},
            "ports": self.ports & {port for one in ours for port in listening(one)},
            "folders": set(filter(os.path.exists, self.folders)),
        }
        return {kind: things for kind, things in left.items() if things}

    def assert_gone(self, seconds=60):
        """Removal may follow a call's reply, so this waits for it. The timeout is for hangs."""
        deadline = time.monotonic() + seconds
        while left := self.left():
            assert time.monotonic() < deadline, f"left behind: {left}"
            time.sleep(0.1)


def _store_of(process):
    return process.open_files() if process.read("comm").startswith("tessera") else set()


def listening(process):
    """The TCP ports that are listened on in the process's network namespace."""
    rows = [row.split() for name in ("tcp", "tcp6") for row in _rows(process, name)]
    return {int(row[1].rsplit(":", 1)[1], 16) for row in rows if row[3] == LISTEN}


def _rows(process, table):
    return process.read(f"net/{table}").splitlines()[1:]


def _stat(pid):
    return _read(f"/proc/{pid}/stat").rpartition(") ")[2].split()


def _read(path):
    try:
        return Path(path).read_text(errors="replace")
    except OSError:
        return ""


def _targets(links):
    targets = set()
    for link in links:
        with contextlib.suppress(OSError):
            targets.add(os.readlink(link))
    return targets
