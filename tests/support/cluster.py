"""A real LXD cluster on this machine, whose members behave like separate ones. It needs root.

Each member has its own network, mount, PID, UTS and cgroup namespaces, and sees none of the tests'
files. They are joined by a bridge in one more namespace, the hub, and none has a route out. All of
it ends with the process that built it, and the machine's own mounts and firewall are not touched.

    python -m support.cluster      in tests/: builds one, and keeps it until it is interrupted

`TESSERA_ENGINE` names the daemon to run in place of `lxd`, such as `/usr/libexec/incus/incusd`.
"""

import base64
import contextlib
import http.client
import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from . import eventually

DAEMON = os.environ.get("TESSERA_ENGINE", "lxd")
POOL = "default"
NETWORK = "backbone"
UNDERLAY_MTU = 9216
VXLAN_OVERHEAD = 50
TIMEOUT = 180

# The first process of a member. It runs each line that it is sent, and answers with the status.
INIT = r"""
set -e
hostname "$1"
mount -t proc proc /proc
mount -t tmpfs -o mode=755 run /run
mkdir /run/cgroup /run/engine /run/pool
mount --rbind /sys/fs/cgroup /run/cgroup
mount -t sysfs sysfs /sys  # Without its own, LXD takes its bridges for Open vSwitch's.
mount --rbind /run/cgroup /sys/fs/cgroup
umount -R /run/cgroup
mount --bind "$2/lxd" /run/engine
mount -o loop,user_subvol_rm_allowed "$2/pool.img" /run/pool
for private in /tmp /var/log /var/cache; do mount -t tmpfs private $private; done
while read -r -a mounted; do
    [[ ${mounted[2]} == cgroup2 ]] || continue
    mkdir -p "${mounted[1]}/init.scope"
    for process in $(<"${mounted[1]}/cgroup.procs"); do
        echo "$process" >"${mounted[1]}/init.scope/cgroup.procs" || true
    done
done </proc/mounts
set +e
echo 0
while read -r line; do eval "$line" >&2; echo $?; done
"""


class EngineError(Exception):
    pass


class Engine:
    """The REST API at a member's Unix socket."""

    def __init__(self, path):
        self.socket = Path(path)

    def call(self, method, path, body=None, seconds=TIMEOUT):
        """The `metadata` of the answer to `/1.0<path>`, or of its operation once that is done."""
        connection = http.client.HTTPConnection("lxd")
        with socket.socket(socket.AF_UNIX) as connection.sock:
            connection.sock.settimeout(seconds)
            connection.sock.connect(str(self.socket))
            sent = body if body is None or isinstance(body, bytes) else json.dumps(body)
            connection.request(method, f"/1.0{path}", sent)
            answer = json.load(connection.getresponse())
        if answer["type"] == "error":
            raise EngineError(f"{method} {path}: {answer['error']}")
        found = answer["metadata"]
        if answer["type"] == "async" and found["class"] == "task":
            found = self.get(f"/operations/{found['id']}/wait")
            if found["err"]:
                raise EngineError(f"{method} {path}: {found['err']}")
        return found

    def get(self, path):
        return self.call("GET", path)

    def create(self, path, what, on_each, on_all):
        """Makes a pool or a network on every member, with settings for each and for all."""
        for name in self.statuses():
            self.call("POST", f"{path}?target={name}", {**what, "config": on_each})
        self.call("POST", path, {**what, "config": on_all})

    def create_network(self, name, mtu, tunnel_id=1):
        """Makes a bridge with a VXLAN tunnel over `eth0`, as the manual does for this engine."""
        on_all = {
            "ipv4.address": "none",
            "ipv6.address": "none",
            "bridge.mtu": str(mtu),
            "tunnel.all.protocol": "vxlan",
            "tunnel.all.id": str(tunnel_id),
        }
        on_each = {}
        (on_each if self._has_tunnels_by_member() else on_all)["tunnel.all.interface"] = "eth0"
        self.create("/networks", {"name": name, "type": "bridge"}, on_each, on_all)

    def _has_tunnels_by_member(self):
        """No API extension tells of this change to Incus."""
        name, version = self.version()
        return name == "incus" and (version >= (6, 15) or (6, 0, 5) <= version < (6, 1))

    def version(self):
        """Such as `("lxd", (5, 0, 2))`."""
        server = self.get("")["environment"]
        return server["server"], tuple(map(int, server["server_version"].split(".")))

    def statuses(self):
        """What this member says of each, such as `Online`. Empty while it cannot say."""
        with contextlib.suppress(OSError, EngineError, http.client.HTTPException):
            members = self.call("GET", "/cluster/members?recursion=1", seconds=20)
            return {member["server_name"]: member["status"] for member in members}
        return {}


class Member(Engine):
    def __init__(self, cluster, number):
        self.cluster, self.name = cluster, f"m{number}"
        self.host = f"192.0.2.{number}"
        self.address = f"{self.host}:8443"
        self.mac = f"02:00:00:00:00:{number:02x}"
        self.home = cluster.home / self.name
        self.log = self.home / "log"
        self.cgroups = {
            mount: own / f"{cluster.home.name}-{self.name}" for mount, own in _own_cgroups().items()
        }
        self._init = None
        super().__init__(self.home / "lxd" / "unix.socket")
        self.socket.parent.mkdir(parents=True)
        with (self.home / "pool.img").open("wb") as disk:
            disk.truncate(40 << 30)
        _run("mkfs.btrfs", "-q", "-K", disk.name)

    def power_on(self):
        """Boots the machine with the files that it had, and waits until its daemon answers."""
        self._boot()
        self.start_daemon()
        self.wait_for_daemon()

    def power_off(self):
        """A power cut: the daemon and all instances end at once, and nobody is told."""
        if init := self._init:
            self._init = None
            for cgroup in self.cgroups.values():
                for state in cgroup.rglob("freezer.state"):
                    state.write_text("THAWED")
            init.communicate(timeout=TIMEOUT)
            subprocess.run([*self.cluster.prefix, "ip", "link", "del", self.name], **_QUIET)
        for cgroup in self.cgroups.values():
            eventually(lambda cgroup=cgroup: _remove_cgroup(cgroup), f"{cgroup} to empty")

    def unplug(self):
        """Cuts the machine off from the others. Its daemon and instances carry on."""
        _run(*self.cluster.prefix, "ip", "link", "set", self.name, "nomaster")

    def plug(self):
        _run(*self.cluster.prefix, "ip", "link", "set", self.name, "master", "hub", "up")

    def start_daemon(self):
        self.shell(f"{DAEMON} </dev/null & daemon=$!")

    def kill_daemon(self):
        """Its instances carry on."""
        self.shell("kill -KILL $daemon; wait $daemon; true")

    def wait_for_daemon(self):
        self.shell(f"{DAEMON} waitready --timeout {TIMEOUT}")

    def shell(self, line):
        """Runs a line of bash on the machine, which must succeed."""
        print(line, file=self._init.stdin, flush=True)
        self._expect_success(line)

    def _boot(self):
        # The member's cgroups, beneath the tests' own, are all that it sees of each hierarchy.
        steps = []
        for mount, cgroup in self.cgroups.items():
            _make_cgroup(cgroup)
            steps += [f"echo $$ >'{cgroup}/cgroup.procs'", f"mount --bind '{cgroup}' '{mount}'"]
        steps.append('exec unshare --net --uts --cgroup --pid --fork --kill-child "$@"')
        command = ["unshare", "--mount", "sh", "-ec", "\n".join(steps), "sh"]
        with self.log.open("ab") as log:
            self._init = subprocess.Popen(
                [*command, "bash", "-c", INIT, "init", self.name, self.home],
                env={"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", **_FOLDERS},
                cwd="/",
                stderr=log,
                **_PIPED,
            )
        self._expect_success("boot")
        mtu = ["mtu", UNDERLAY_MTU]
        far_end = ["name", "eth0", "address", self.mac, *mtu, "netns", self._init.pid]
        veth = ["ip", "link", "add", self.name, *mtu, "type", "veth", "peer", *far_end]
        _run(*self.cluster.prefix, *veth)
        self.plug()
        self.shell(f"ip link set lo up && ip link set eth0 up && ip a add {self.host}/24 dev eth0")

    def _expect_success(self, what):
        status = self._init.stdout.readline().strip()
        assert status == "0", f"{self.name}: {what}: {self.log.read_text()[-2000:]}"


class Cluster:
    """Members `m1`, `m2`..., with the btrfs pool `POOL` and the network `NETWORK` across them.

    A member counts as away after `offline_after` seconds of silence, for which LXD's least is 11.
    """

    def __init__(self, size=3, offline_after=60):
        self.home = Path(tempfile.mkdtemp(prefix="tessera-cluster-"))
        self.members = {}
        hold = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
        self._hub = subprocess.Popen(hold, **_PIPED)
        # Runs a command in the hub, from where each member's `address` can be reached.
        self.prefix = ["nsenter", f"--net=/proc/{self._hub.pid}/ns/net"]
        try:
            assert self._hub.stdout.readline(), "cannot make a network namespace"
            self._build(size, offline_after)
        except BaseException:
            self.close()
            raise

    def __getitem__(self, name):
        return self.members[name]

    def wait_until(self, name, status):
        """Waits until the first other member says that this one is `Online` or `Offline`."""
        witness = next(it for it in self.members.values() if it.name != name)
        what = f"{name} {status}"
        eventually(lambda: witness.statuses().get(name) == status, what, TIMEOUT, pause=0.5)

    @contextlib.contextmanager
    def away(self, name, *, power_cut=True):
        """Powers a member off, or only unplugs it, and waits until the others see it offline."""
        member = self[name]
        member.power_off() if power_cut else member.unplug()
        try:
            self.wait_until(name, "Offline")
            yield member
        finally:
            member.power_on() if power_cut else member.plug()
            self.wait_until(name, "Online")
            # It takes longer than the others to reach the cluster's database again.
            back = f"{name} to answer"
            eventually(lambda: member.statuses().get(name) == "Online", back, TIMEOUT, pause=0.5)

    @contextlib.contextmanager
    def unreachable(self):
        """Kills every member's daemon for the block. Instances keep running."""
        self._on_each(Member.kill_daemon)
        try:
            yield
        finally:
            self._on_each(Member.start_daemon)
            self._on_each(Member.wait_for_daemon)
            for name in self.members:
                self.wait_until(name, "Online")

    def close(self):
        try:
            self._on_each(Member.power_off)
        finally:
            self._hub.communicate()
            shutil.rmtree(self.home)

    def _on_each(self, act):
        with ThreadPoolExecutor() as threads:
            list(threads.map(act, self.members.values()))

    def _build(self, size, offline_after):
        hub = f"""
            link set lo up
            link add hub up mtu {UNDERLAY_MTU} type bridge mcast_snooping 0
            address add 192.0.2.254/24 dev hub
        """
        _run(*self.prefix, "ip", "-batch", "-", input=hub)
        for number in range(1, size + 1):
            member = Member(self, number)
            self.members[member.name] = member
        self._on_each(Member.power_on)
        first, *others = self.members.values()
        first.call("PATCH", "", {"config": {"core.https_address": first.address}})
        first.call("PUT", "/cluster", {"server_name": first.name, "enabled": True})
        for member in others:
            _join(member, first)
        settings = {"cluster.offline_threshold": str(offline_after)}
        first.call("PATCH", "", {"config": {**settings, "images.auto_update_interval": "0"}})
        pool = {"name": POOL, "driver": "btrfs"}
        first.create("/storage-pools", pool, {"source": "/run/pool"}, {})
        first.create_network(NETWORK, UNDERLAY_MTU - VXLAN_OVERHEAD)


_PIPED = {
    "stdin": subprocess.PIPE,
    "stdout": subprocess.PIPE,
    "text": True,
    "start_new_session": True,
}
_FOLDERS = dict.fromkeys(["LXD_DIR", "INCUS_DIR"], "/run/engine")
_QUIET = {"capture_output": True, "text": True}


def _run(*command, **options):
    done = subprocess.run(list(map(str, command)), **_QUIET, **options)
    assert done.returncode == 0, f"{command}: {done.stderr}"


def _join(member, first):
    offer = first.call("POST", "/cluster/members", {"server_name": member.name})["metadata"]
    token = {"server_name": member.name, **{key: offer[key] for key in _TOKEN}}
    token = base64.b64encode(json.dumps(token).encode()).decode()
    request = {
        "enabled": True,
        "server_name": member.name,
        "server_address": member.address,
        "cluster_address": first.address,
        "cluster_certificate": first.get("")["environment"]["certificate"],
        "cluster_password": token,
        "cluster_token": token,  # Incus's name for it.
    }
    member.call("PUT", "/cluster", request)


_TOKEN = ["fingerprint", "addresses", "secret"]


def _own_cgroups():
    """This process's cgroup in each hierarchy, by the hierarchy's mount point."""
    mounts = [line.split() for line in Path("/proc/self/mounts").read_text().splitlines()]
    own = {}
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        for _, point, kind, options, *_ in mounts:
            is_first = kind == "cgroup" and controllers.split(",")[0] in options.split(",")
            if is_first or (kind == "cgroup2" and not controllers):
                own[point] = Path(point + path)
    return own


def _make_cgroup(cgroup):
    cgroup.mkdir()
    if (cgroup / "cgroup.clone_children").exists() and (cgroup / "cpuset.cpus").exists():
        for name in ("cpuset.cpus", "cpuset.mems"):
            (cgroup / name).write_text((cgroup.parent / name).read_text())


def _remove_cgroup(cgroup):
    for folder, _, _ in os.walk(cgroup, topdown=False):
        with contextlib.suppress(OSError):
            os.rmdir(folder)
    return not cgroup.exists()


if __name__ == "__main__":
    endings = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}
    with contextlib.closing(Cluster()) as kept:
        signal.pthread_sigmask(signal.SIG_BLOCK, endings)
        print(f"export TESSERA_CLUSTER={kept.home}", flush=True)
        signal.sigwait(endings)
