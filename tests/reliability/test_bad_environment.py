"""What is wrong around the server gives a clear error and no false success, and then passes."""

import contextlib
import itertools
import json
import os
import resource
import signal
import socket
import subprocess
import time
from pathlib import Path

import pytest

from soak._actors import LARGE, FederationActor, encoded
from support import eventually, needs_root, nfs, rspecs
from support.client import Client, Failed, Refused
from support.cm import get_ticket, refused
from support.federation import in_seconds
from support.host_check import HostCheck
from support.mounts import private_mounts
from support.records import Records
from support.site import Site
from support.tracing import traced
from support.user import value
from support.volumes import NETWORK, Volume, blockstore, create, libnfs, owner_of

HOUR, DAY = 3600, 86400


class SmallDisk:
    """A file system on `folder`, which only what runs under `prefix` sees."""

    def __init__(self, prefix, folder, mib):
        folder.mkdir(exist_ok=True)
        self.prefix, self.ballast = prefix, folder / "ballast"
        self.run("mount", "-t", "tmpfs", "-o", f"size={mib}m,mode=700", "small", folder)

    def fill(self, but=0):
        """Leaves so many bytes free."""
        self.run("sh", "-c", 'cat /dev/zero >>"$0"; truncate -s "-$1" "$0"', self.ballast, str(but))

    def free(self):
        self.run("rm", self.ballast)

    def run(self, *command):
        subprocess.run([*self.prefix, *command], check=True, stderr=subprocess.DEVNULL)


@pytest.fixture
def on_small_disk():
    """Makes a site in a mount namespace of its own, with a small disk on one of its folders."""
    with private_mounts() as prefix, contextlib.ExitStack() as stack:

        def make(folder, mib, settings=None):
            site = stack.enter_context(contextlib.closing(Site(settings, prefix=prefix)))
            return site, SmallDisk(prefix, site.data / folder, mib)

        yield make


def failure(call):
    """What the server says of the first of these calls that it cannot carry out."""
    with pytest.raises(Failed) as raised:
        for _ in range(5000):
            call()
    return str(raised.value)


def succeeds(call):
    with contextlib.suppress(Failed):
        call()
        return True
    return False


def is_healthy(user):
    return user.http("GET", "/ping").json["healthy"]


class Writer(FederationActor):
    """Each `step_far` also writes a large record, so the journal soon fills."""

    RSPEC = rspecs.request(["a"], inside={"a": f"<!-- {'x' * LARGE} -->"})

    def __init__(self, user):
        super().__init__(user, seed=1)
        self.lab = user.slice()

    def step_far(self):
        self.step()
        with contextlib.suppress(Refused):
            self.client.cm("DeleteSlice", self.lab)
        self.client.cm("GetTicket", self.lab, rspec=self.RSPEC)


@needs_root
def test_a_full_disk_under_the_store(on_small_disk):
    site, disk = on_small_disk("store", mib=16)
    user = site.start().user()
    lab, writer, host_check = user.slice().create(rspecs.SINGLE), Writer(user), HostCheck(site)

    for is_killed in (False, True):
        host_check.wait_until_consistent()
        disk.fill()
        said = failure(writer.step_far)
        assert "No space left" in said + "".join(site.warnings())
        assert lab.status()["status"] == "ready" and lab.ssh("a", "echo here") == "here"
        if is_killed:
            site.kill()
            tried = site.run("user", "ls", status=None)
            assert tried.returncode == 0 or "No space left" in tried.stderr, tried.stderr
            disk.free()
            writer.client.close()
            writer.check(Records(site.start()))
        else:
            eventually(lambda: not is_healthy(user), "/ping to tell of it")
            findings = json.loads(site.run("doctor", "--json", status=1).stdout)
            problems = [it["text"] for it in findings if it["verdict"] == "problem"]
            assert any("the store's disk is full" in text for text in problems), findings
            disk.free()
        eventually(lambda: succeeds(writer.step_far), "changes to be accepted again")
        eventually(lambda: is_healthy(user), "/ping to say so")
        writer.check(host_check.wait_until_consistent())


@needs_root
@pytest.mark.parametrize("quotas", [False, True], ids=["folders", "pool"])
def test_a_full_disk_under_the_nodes(on_small_disk, quotas):
    site, disk = on_small_disk("nodes", 64, {"storage.quotas": quotas, "storage.pool_mib": 256})
    user = site.start().user()
    working = rspecs.request(["a"], inside={"a": blockstore("/work", "1GB")})
    lab, late = user.slice().create(working), user.slice()
    job = lab.ssh(
        "a", "echo kept >/work/file; sync /work/file; nohup sleep 1000 >/dev/null 2>&1 & echo $!"
    )

    disk.fill()
    _, manifest = value(late.call("CreateSliver", rspec=rspecs.PAIR, keys=late.keys))
    late.manifest = rspecs.Manifest(manifest)
    assert "No space left" in late.wait("failed")["error"]
    if not quotas:
        site.kill()
        site.start()
        lab.wait("ready")
        lab.ssh("a", f"kill -0 {job}")

    disk.free()
    eventually(lambda: late.status()["status"] == "ready", "another try", seconds=120)
    late.ssh("a", "ping -c1 -w30 b && touch new")
    eventually(lambda: lab.status()["status"] == "ready", "the first node", seconds=120)
    assert lab.ssh("a", "touch new && cat /work/file") == "kept"
    if "booting every node again" not in "".join(site.warnings()):
        lab.ssh("a", f"kill -0 {job}")
    Volume(user)
    if not quotas:
        disk.fill()
        site.run("stop", "--destroy")


@needs_root
def test_nfs_clients_learn_that_a_failed_pool_has_lost_their_writes(on_small_disk):
    site, disk = on_small_disk("nodes", 64, {"storage.pool_mib": 256})
    user = site.start().user()
    volume = Volume(user)
    with contextlib.closing(nfs.Client(site.nfs_port)) as client:
        file = client.make("create", client.mount(volume.export), "file", 0, *nfs.NO_ATTRIBUTES)
        Volume(user)
        verifier = client.write(file, "not committed")
        disk.fill()
        # Making a volume writes the pool to disk, and a failure has the server check the pool.
        assert new_volumes_state(user) == "failed"
        disk.free()
        eventually(lambda: new_volumes_state(user) == "ready", "the pool to be mounted again")
        assert client.read(file) == b""
        assert client.commit(file) != verifier


def new_volumes_state(user):
    path = f"/volumes/{create(user, size=1024).json['uuid']}"
    return eventually(
        lambda: (state := user.http("GET", path).json["state"]) != "creating" and state, "a volume"
    )


@needs_root
def test_a_first_start_on_a_full_disk_leaves_a_folder_that_can_be_used(on_small_disk):
    site, disk = on_small_disk("../small", mib=8)
    for room in (0, 16, 520, 1060):
        data = ["--data", site.home / "small" / f"data-{room}"]
        disk.fill(but=room << 10)
        tried = site.run("user", "ls", *data, status=None)
        assert tried.returncode == 0 or (tried.returncode == 1 and "No space left" in tried.stderr)
        disk.free()
        site.run("user", "ls", *data)
        disk.run("rm", "-r", data[1])


def failing_syncs(site):
    journal = [f"-P{file}" for file in site.data.glob("store/journal-*")]
    return traced(site, *journal, "-etrace=fdatasync", "-einject=fdatasync:error=EIO")


def test_a_sync_that_fails_is_never_taken_for_one_that_worked(new_site):
    site = new_site().start()
    actor = FederationActor(site.user(), 1)
    with failing_syncs(site):
        for _ in range(3):
            with pytest.raises(Failed):
                actor.step()
        assert "Input/output error" in "".join(site.warnings())
    eventually(lambda: succeeds(actor.step), "changes to be accepted again")
    site.kill()
    actor.check(Records(site.start()))


@pytest.mark.parametrize("command", [["backup"], ["clearinghouse", "--out"]], ids=lambda it: it[0])
def test_no_key_is_given_out_before_its_audit_entry_is_on_disk(new_site, command):
    site = new_site().start()
    with failing_syncs(site):
        site.run(*command, site.home / "secret", status=1)
        assert not (site.home / "secret").exists()
    eventually(lambda: site.run(*command, site.home / "secret", status=None).returncode == 0, "it")


def test_the_host_is_not_touched_for_a_change_that_is_not_on_disk(new_site):
    site = new_site().start()
    user, host_check = site.user(), HostCheck(site)
    old, volume, client = user.slice().create(rspecs.PAIR), Volume(user), Client(user)
    new, owned = user.slice(), {"owner_uuid": owner_of(user), "networks": [NETWORK]}
    changes = {
        "a boot": lambda: client.cm("CreateSliver", new, rspec=rspecs.SINGLE),
        "a removal": lambda: client.cm("DeleteSlice", old),
        "a new volume": lambda: client.json("POST", "/volumes", owned),
        "a volume's end": lambda: client.json("DELETE", f"/volumes/{volume.read()['uuid']}"),
    }
    for what, change in changes.items():
        before = host_check.wait_until_consistent()
        with failing_syncs(site):
            with pytest.raises(Failed):
                change()
            time.sleep(0.3)
            assert host_check.compare(before)[0].keys() <= {"work"}, what
        eventually(lambda: is_healthy(user), "the store to recover")
        host_check.wait_until_consistent()
        assert host_check.compare(before)[0].keys() - {"work"}, f"{what} was never carried out"


@pytest.mark.parametrize("calls", ["fdatasync,fsync", "pwrite64"])
def test_a_disk_that_fails_under_the_settled_records(new_site, calls):
    site = new_site().start()
    user, store = site.user(), site.data / "store"
    # After a start, the journal is soon crowded and its changes are moved on.
    site.stop()
    site.start()
    writer = Writer(user)
    failing = [f"-P{store}/records-1/db", f"-etrace={calls}", f"-einject={calls}:error=EIO"]
    with traced(site, *failing):
        for _ in range(4):
            succeeds(writer.step_far)
        eventually(lambda: "Input/output error" in "".join(site.warnings()), "the log to say so")
    eventually(lambda: is_healthy(user), "the store to recover")
    assert not (store / "records-1").exists(), "the file that failed is still relied on"
    writer.step_far()
    site.kill()
    writer.check(Records(site.start()))


@contextlib.contextmanager
def descriptors_left(site, count):
    pid = site.server.pid
    taken = {int(name) for name in os.listdir(f"/proc/{pid}/fd")}
    free = (number for number in itertools.count() if number not in taken)
    usual = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    limit = next(itertools.islice(free, count, None))
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (limit, usual[1]))
    try:
        yield
    finally:
        resource.prlimit(pid, resource.RLIMIT_NOFILE, usual)


def test_too_few_descriptors_at_each_step_of_a_boot_and_a_removal(new_site):
    site = new_site().start()
    user, host_check = site.user(), HostCheck(site)
    user.slice().create(rspecs.PAIR)
    client, path, outcomes = Client(user), "/tessera/v1/slices/lab", set()

    def settled():
        return (lab := client.json("GET", f"{path}/settled"))["status"] != "changing" and lab

    for count in (0, 1, 2, 4, 7, 12, 64):
        client.json("GET", "/ping")
        host_check.wait_until_consistent()
        with descriptors_left(site, count):
            client.json("POST", f"{path}/start", {"base64": encoded(rspecs.PAIR)})
            lab = eventually(settled, "an outcome")
        outcomes.add(lab["status"])
        errors = [node["error"] for node in lab["nodes"] if node["error"]]
        assert all("open files" in error for error in errors), errors
        client.json("POST", f"{path}/restart", {})
        assert host_check.wait_until_consistent().held("nodes") == 4
        with descriptors_left(site, count // 4):
            client.json("POST", f"{path}/restart", {})
            eventually(settled, "an outcome")
        client.json("DELETE", path)
    assert outcomes == {"failed", "ready"}
    assert host_check.wait_until_consistent().held("nodes") == 2


def test_a_connection_waits_for_a_descriptor(new_site):
    site = new_site().start()
    user = site.user()
    with descriptors_left(site, 0):
        waiting = socket.create_connection(("127.0.0.1", site.port))
        eventually(lambda: "Too many open files" in "".join(site.warnings()), "a warning")
    with user.context.wrap_socket(waiting, server_hostname="localhost") as connection:
        connection.sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
        assert b" 200 " in connection.recv(100)


def test_a_start_with_too_few_descriptors_harms_nothing(new_site):
    site = new_site().start()
    user, host_check = site.user(), HostCheck(site)
    user.slice().create(rspecs.PAIR)
    volume = Volume(user)
    host_check.wait_until_consistent()
    site.stop()
    usual, refusals = site.command, 0
    for limit in range(5, 36):
        site.command = ["prlimit", f"--nofile={limit}", *usual]
        site.log.unlink()
        try:
            site.start()
        except AssertionError:
            assert site.server.returncode == 1, site.log.read_text()
            assert "Too many open files" in site.log.read_text()
            refusals += 1
        else:
            time.sleep(0.05)
            site.kill()
        finally:
            site.command = usual
        assert "panicked" not in site.log.read_text()
    assert 0 < refusals < limit - 4
    site.start()
    assert host_check.wait_until_consistent().held("nodes") == 2 and host_check.nodes_kept == 2
    assert volume.read()["state"] == "ready"


def test_ports_that_are_taken(new_site):
    site = new_site()
    with socket.create_server(("127.0.0.1", site.port)):
        said = site.run("serve", status=1).stderr
        assert f"127.0.0.1:{site.port}" in said and "in use" in said and "--listen" in said
        assert "in use" in site.run("up", "triangle", status=1).stderr

    with contextlib.ExitStack() as taken:
        for port in (site.jump_port, site.nfs_port, site.settings["gateway.ports"][0]):
            taken.enter_context(socket.create_server(("127.0.0.1", port)))
        user = site.start().user()
        user.slice().create(rspecs.SINGLE).ssh("a", "true")
        volume = Volume(user)
        for port in (site.jump_port, site.nfs_port):
            assert str(port) in "".join(site.warnings())
    eventually(lambda: libnfs("nfs-ls", volume.url()).returncode == 0, "NFS")

    def greeting():
        with (
            contextlib.suppress(OSError),
            socket.create_connection(("127.0.0.1", site.jump_port)) as it,
        ):
            return it.recv(4)

    assert eventually(greeting, "the jump port") == b"SSH-"


def test_a_second_server_on_the_folder_is_refused(new_site):
    site = new_site()
    rivals = [
        subprocess.Popen(
            [*site.command, "serve", "--listen", f"127.0.0.1:{port}"],
            env=site.env,
            stderr=subprocess.PIPE,
            text=True,
        )
        for port in site.spare_ports[:4]
    ]
    try:
        eventually(lambda: sum(it.poll() is None for it in rivals) <= 1, "all but one to give up")
        [winner] = [it for it in rivals if it.poll() is None]
        for loser in set(rivals) - {winner}:
            said = loser.stderr.read()
            assert loser.returncode == 1 and str(site.data) in said and "--data" in said, said
        assert "already running" in site.run("serve", status=1).stderr
        assert site.json("up", "triangle")["status"] == "ready"
    finally:
        for rival in rivals:
            rival.kill()
            rival.communicate()
    assert [lab["name"] for lab in site.start().json("ls")] == ["triangle"]


class Clock:
    """Starts a site's server on a wall clock of its own."""

    def __init__(self, site):
        libraries = list(Path("/usr/lib").glob("**/faketime/libfaketimeMT.so.1"))
        if not libraries:
            pytest.skip("NOT RUN: libfaketime is not installed")
        self.site, self.file = site, site.home / "clock"
        self.variables = {
            "LD_PRELOAD": str(libraries[0]),
            "FAKETIME_TIMESTAMP_FILE": str(self.file),
            "FAKETIME_NO_CACHE": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        }
        self.set(0)
        usual, site.env = site.env, {**site.env, **self.variables}
        site.start()
        site.env = usual

    def set(self, offset):
        """Puts it so many seconds ahead of the machine's."""
        draft = self.file.with_suffix(".new")
        draft.write_text(f"{offset:+}\n")
        draft.rename(self.file)

    def reload(self):
        before = self.site.log.read_text().count("the reload is over")
        self.site.server.send_signal(signal.SIGHUP)
        eventually(lambda: self.site.log.read_text().count("the reload is over") > before, "it")


def test_a_clock_that_jumps_ahead_ends_what_has_run_out_and_no_more(new_site):
    site = new_site()
    clock, host_check = Clock(site), HostCheck(site)
    user = site.user()
    brief = user.slice(expiration=in_seconds(HOUR)).create(rspecs.SINGLE)
    lasting, promised = user.slice().create(rspecs.SINGLE), user.slice()
    ticket = get_ticket(promised, rspecs.SINGLE)
    assert host_check.wait_until_consistent().held("nodes") == 3

    clock.set(2 * HOUR)
    assert refused(promised.call("RedeemTicket", ticket=ticket)) == 15
    assert "expired" in brief.call("SliverStatus")["output"]
    # The timer looks at the clock after every change, and otherwise twice a minute.
    value(lasting.call("StartSliver"))
    eventually(lambda: Records(site).held("nodes") == 1, "the lease and the ticket to end")
    host_check.wait_until_consistent()

    clock.set(0)
    assert refused(promised.call("RedeemTicket", ticket=ticket))
    assert lasting.status()["status"] == "ready"
    brief.create(rspecs.SINGLE)
    assert host_check.wait_until_consistent().held("nodes") == 2


def test_a_clock_that_jumps_back_ends_nothing(new_site):
    site = new_site({"pools.stock.size": 1})
    clock, host_check = Clock(site), HostCheck(site)
    user = site.user("ada", "--admin")
    lab = user.slice().create(rspecs.SINGLE)
    held = host_check.wait_until_consistent().held("nodes")

    for offset in (-30 * DAY, DAY - int(time.time())):
        clock.set(offset)
        reply = user.http("GET", "/tessera/v1/slices")
        assert reply.status == 401 and "clock" in reply.json["error"], reply.body
        assert user.http("POST", "/tessera/v1/tokens", {}, auth=user.password).status == 200
        clock.reload()
        assert lab.ssh("a", "echo here") == "here"

    clock.set(0)
    assert lab.status()["status"] == "ready"
    user.slice().create(rspecs.SINGLE)
    assert host_check.wait_until_consistent().held("nodes") == held + 1


def test_a_server_certificate_from_a_wrong_clock_is_replaced(new_site):
    site = new_site()
    clock = Clock(site)
    user = site.user()
    clock.set(500 * DAY)
    clock.reload()
    clock.set(0)
    clock.reload()
    assert user.http("GET", "/tessera/v1/slices").status == 200
