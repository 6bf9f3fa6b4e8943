"""What a node's root cannot reach, and where the links that it plants cannot lead the server.

Every target is a canary of the test's own: a file, a process, a socket, or the test's site.
"""

import contextlib
import json
import shlex
import socket
import subprocess
import uuid

import pytest

from support import eventually
from support.cm import update
from support.images import busybox, link, on_images, tar
from support.rspecs import PAIR, request
from support.user import value
from support.volumes import Volume, libnfs, mount

KINDS = {
    "as-is": {},
    "plain": {"settings": {"storage.quotas": False}},
    "rootless": {"rootless": True},
}
CANARY = f"canary{uuid.uuid4().hex}"

# Prints which of the targets in its argument it finds, from a node's root.
SEARCH = """
import glob, json, os, socket, subprocess, sys
targets = json.loads(sys.argv[1])

def contents(pattern):
    for path in glob.glob(pattern):
        if not path.startswith(f"/proc/{os.getpid()}/"):
            try:
                yield open(path, errors="replace").read()
            except OSError:
                pass

def answers(family, address):
    with socket.socket(family) as client:
        client.settimeout(2)
        return client.connect_ex(address) == 0

def sees(path):
    starts = ["", "/..", "/proc/1/root", "/proc/1/cwd/..", *glob.glob("/proc/[0-9]*/fd/*")]
    return any(os.path.lexists(start + "/.." * up + path) for start in starts for up in (0, 20))

def has_process(word):
    return any(line.startswith(word) for line in contents("/proc/[0-9]*/cmdline"))

checks = {
    "path": sees,
    "process": has_process,
    "variable": lambda word: any(word in it for it in contents("/proc/[0-9]*/environ")),
    "socket": lambda name: answers(socket.AF_UNIX, name),
    "port": lambda port: answers(socket.AF_INET, ("127.0.0.1", port)),
}
found = [[kind, target] for kind, target in targets if checks[kind](target)]
# Nor is anything left beneath the node's mounts, or above its root.
subprocess.run("umount -l /dev /run /sys /sys /.tessera /usr".split(), stderr=subprocess.DEVNULL)
os.chroot("/etc")
os.chdir("/".join([".."] * 20))
os.chroot(".")
found += [[kind, it] for kind, it in targets if kind == "path" and os.path.lexists(it)]
print(json.dumps(found))
"""

# Files that Tessera reads or writes for a node, and folders that it writes in.
FILES = ["etc/passwd", "etc/group", "etc/hosts", "etc/hostname", "etc/os-release", "tmp/file"]
FOLDERS = ["home/visitor", "root", "var/tmp/tessera-services", "mnt"]
# Each becomes a link to a path that the node has too, so the node goes on working.
PLANT = """set -e; mkdir -p {outside}; touch /tmp/file; mkdir -p /home/visitor
for path in {paths}; do
    to={outside}/$(basename $path)
    cp -rL --preserve=mode /$path $to; rm -rf /$path; ln -s {climb}$to /$path
done"""
CLIMB = "/".join([".."] * 20)
SERVICE = '<services><execute shell="sh" command="cat /tmp/file; echo ran"/></services>'


@pytest.fixture(scope="module", params=KINDS)
def site(request, driver):
    with contextlib.closing(driver.site(**KINDS[request.param])) as site:
        site.env["TESSERA_TEST_CANARY"] = CANARY
        site.alice = site.start().user("alice", "--admin")
        yield site


@pytest.fixture
def outside(site):
    """A folder of the host that the server could read and write. It must stay as it is."""
    folder = site.home / f"outside-{uuid.uuid4().hex}"
    names = [path.rpartition("/")[2] for path in FOLDERS]
    files = [path.rpartition("/")[2] for path in FILES]
    files += [f"{name}/{file}" for name in names for file in ("1.log", "data/file")]
    for file in files:
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        (folder / file).write_text(f"ID={CANARY}\nNAME={CANARY}\nPRETTY_NAME={CANARY}\n")
    subprocess.run(["chown", "-R", "--reference", site.data, folder], check=True)

    def state():
        return {path: path.lstat().st_ctime_ns for path in [folder, *folder.rglob("*")]}

    before = state()
    yield folder
    assert state() == before


def search(lab, node, targets):
    command = f"sudo unshare -m python3 - {shlex.quote(json.dumps(targets))}"
    return {tuple(found) for found in json.loads(lab.ssh(node, command, input=SEARCH))}


def test_the_host_and_other_slices_are_out_of_reach(site):
    lab, other = site.alice.slice().create(PAIR), site.user().slice().create(PAIR)
    start = f"exec -a {CANARY} sleep 600"
    listen = (
        "import socket, time; s = socket.socket(socket.AF_UNIX); s.bind('\\0theirs'); s.listen();"
        "t = socket.create_server(('', 7007)); time.sleep(600)"
    )
    other.ssh(
        "a",
        f"touch /tmp/{CANARY}; CANARY={CANARY} bash -c '{start}' >/dev/null 2>&1 &"
        f' python3 -c "{listen}" >/dev/null 2>&1 &',
    )
    theirs = [("path", f"/tmp/{CANARY}"), ("process", CANARY), ("variable", CANARY)]
    theirs += [("socket", "\0theirs"), ("port", 7007)]
    eventually(lambda: search(other, "a", theirs) == set(theirs), "the search to work at home")

    (site.data / CANARY).touch()
    hosts = [("path", str(site.data / name)) for name in ("", CANARY, "keys", "control.sock")]
    hosts += [("socket", str(site.data / "control.sock")), ("socket", f"\0{CANARY}")]
    hosts += [("port", site.port), ("port", site.jump_port)]
    hosts += [("port", int(other.manifest.login("a", other.user.name)["port"]))]
    with socket.socket(socket.AF_UNIX) as abstract, subprocess.Popen(["bash", "-c", start]) as idle:
        try:
            abstract.bind(f"\0{CANARY}")
            abstract.listen()
            assert search(lab, "a", hosts + theirs) == set()
        finally:
            idle.kill()

    # Both slices have a node `a`, at the same address, and only the other's listens.
    assert lab.manifest.addresses("a") == other.manifest.addresses("a")
    knock = "bash -c ': </dev/tcp/a/7007'"
    other.ssh("b", knock)
    lab.ssh("b", knock, status=1)
    lab.delete()
    other.delete()


@pytest.mark.drivers
def test_system_calls_that_namespaces_do_not_divide_are_refused(site):
    """With these arguments, the kernel itself would give each of them another error."""
    io_uring_setup, io_uring_enter, quotactl_fd, unfiltered_fsmount = 425, 426, 443, 432
    script = (
        "import ctypes, errno, sys; libc = ctypes.CDLL(None, use_errno=True)\n"
        "for number in sys.argv[1:]:\n"
        "    libc.syscall(int(number), -1, 0, 0, 0, 0, 0)\n"
        "    print(errno.errorcode[ctypes.get_errno()])"
    )
    lab = site.alice.slice().create(request(["a"]))
    numbers = f"{io_uring_setup} {io_uring_enter} {quotactl_fd} {unfiltered_fsmount}"
    errors = lab.ssh("a", f"sudo python3 - {numbers}", input=script).split()
    assert errors == ["EPERM", "EPERM", "EPERM", "EBADF"]
    lab.delete()


def test_planted_links_lead_nowhere_outside(site, outside):
    alice, volume = site.alice, Volume(site.alice)
    lab = alice.slice().create(request(["a"], inside={"a": SERVICE}))
    told = []

    def run(*args):
        told.append(site.run(*args, "--as", alice.folder).stdout)
        return told[-1]

    eventually(lambda: "ran" in run("logs", lab.name, "a"), "the service to run")
    for paths, climb in [(FILES, ""), (FOLDERS, CLIMB)]:
        plant = PLANT.format(outside=outside, paths=" ".join(paths), climb=climb)
        lab.ssh("a", "sudo sh", input=plant)

    value(lab.call("BindToSlice", keys=[{"login": "visitor", "keys": [alice.ssh_key]}]))
    update(lab, request(["a"], inside={"a": SERVICE + mount(volume.name, "/mnt/data")}))
    eventually(lambda: "/mnt/data" in lab.ssh("a", "cat /proc/mounts"), "the volume")
    lab.ssh("a", f"ln -s {outside}/file {CLIMB}{outside} /mnt/data/")
    for name in ("file", f"{outside.name}/file"):
        told.append(libnfs("nfs-cat", volume.url(name)).stdout.decode())
    volume.put(f"{outside.name}/new", b"written")

    upload = site.home / "upload"
    upload.write_text("uploaded\n")
    run("cp", lab.name, "a:/etc/hosts", upload.with_suffix(".got"))
    told.append(upload.with_suffix(".got").read_text())
    lab.ssh("a", "sudo chmod 666 /tmp/file")
    run("cp", lab.name, upload, "a:/tmp/file")

    run("snapshot", "take", lab.name, "a", "planted")
    run("snapshot", "revert", lab.name, "a", "planted")
    eventually(lambda: "uploaded" in run("logs", lab.name, "a"), "the service to run again")
    image = f"planted-{lab.name}"
    run("image", "save", lab.name, "a", image)
    told.append(alice.http("GET", "/tessera/v1/images").body.decode())
    copy = alice.slice().create(on_images(c=image))
    for made, node in [(lab, "a"), (copy, "c")]:
        told.append(made.ssh(node, f"sudo grep -rh '' {outside}"))
        made.delete()
    assert subprocess.run(["grep", "-rq", CANARY, site.data / "images"]).returncode == 1
    site.run("image", "rm", image)
    volume.delete()
    assert CANARY not in "".join(told) + site.log.read_text()


def test_links_at_an_images_mount_points_lead_nowhere_outside(site, outside):
    points = ["proc", "sys", "dev", "run", ".tessera"]
    kept = [entry for entry in busybox() if entry[0].name.strip("/") not in points]
    (site.home / "links.tar").write_bytes(tar([*kept, *(link(it, outside) for it in points)]))
    site.run("image", "import", "links.tar")
    lab = site.alice.slice().create(on_images(a="links"))
    listed = lab.ssh("a", f"test ! -e {outside} && ls /proc /dev /run")
    assert "null" in listed.split() and "passwd" not in listed.split()
    lab.delete()
