"""The NFS gateway: real files for a real client, and nothing for anyone else."""

import os
import random
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from support import ROOT, needs_root, nfs, rspecs
from support.nfs import NO_ATTRIBUTES, with_mode
from support.site import Site
from support.tracing import traced
from support.volumes import Volume, libnfs, mount

NOENT, IO, ACCES, EXIST, XDEV, NOTDIR, INVAL, NOTEMPTY, STALE = 2, 5, 13, 17, 18, 20, 22, 66, 70
GUARDED, EXCLUSIVE = 1, 2
GARBAGE_ARGS = 4


@pytest.fixture
def volume(alice):
    made = Volume(alice)
    yield made
    made.delete(force=True)


@pytest.fixture
def client(site, volume):
    with closing(nfs.Client(site.nfs_port)) as connected:
        # The gateway soon hangs up on a client that has shown no volume's key.
        assert connected.mount(volume.export)
        yield connected


@pytest.fixture
def lab(new_slice, volume):
    return new_slice().create(rspecs.request(["a"], inside={"a": mount(volume.name, "/v")}))


@pytest.fixture(scope="module")
def rootless():
    with closing(Site(rootless=True)) as site:
        yield site.start().user()


@pytest.fixture
def without_root(rootless):
    """A volume of a server without root, a client, and the handle of the volume's top folder."""
    volume = Volume(rootless)
    with closing(nfs.Client(rootless.site.nfs_port)) as client:
        yield volume, client, client.mount(volume.export)


def test_a_real_client_writes_reads_and_lists(volume, lab):
    data = random.Random(1).randbytes(3_000_001)
    lab.ssh("a", "mkdir -p /v/in/many && cd /v/in/many && seq 700 | xargs touch")
    assert volume.put("in/large", data)
    assert volume.cat("in/large") == data
    listing = libnfs("nfs-ls", volume.url("in/many")).stdout.decode()
    names = {line.split()[-1] for line in listing.splitlines()} - {".", ".."}
    assert names == {str(number) for number in range(1, 701)}


def test_files_folders_and_links_are_made_moved_and_removed(volume, client):
    top = client.mount(volume.export)
    folder = client.make("mkdir", top, "folder", *NO_ATTRIBUTES)
    file = client.make("create", folder, "file", GUARDED, *NO_ATTRIBUTES)
    assert client.status("create", folder, "file", GUARDED, *NO_ATTRIBUTES) == EXIST
    client.ok("write", file, 0, 0, 5, 2, "hello")
    client.ok("setattr", file, 0, 0, 0, 1, 0, 4, 0, 0, 0)
    client.ok("link", file, top, "twin")
    link = client.make("symlink", top, "link", *NO_ATTRIBUTES, "folder/file")
    assert client.ok("readlink", link).skip_attributes().opaque() == b"folder/file"

    once = [client.make("create", top, "once", EXCLUSIVE, 7, 8) for _ in range(2)]
    assert once[0] == once[1]
    assert client.status("create", top, "once", EXCLUSIVE, 7, 9) == EXIST

    client.ok("rename", top, "folder", top, "moved")
    assert client.read(file) == volume.cat("twin") == b"hell"
    assert b"moved" in client.ok("readdir", top, 0, 0, 0, 0, 4096).rest
    assert client.status("rmdir", top, "moved") == NOTEMPTY
    client.ok("remove", folder, "file")
    client.ok("rmdir", top, "moved")
    client.ok("remove", top, "twin")
    assert client.status("getattr", file) == STALE
    assert int.from_bytes(client.ok("fsstat", top).skip_attributes().take(8)) == 10240 << 20


@pytest.mark.parametrize("mode", [0o444, 0o200, 0], ids=oct)
def test_without_root_a_file_is_written_and_read_whatever_its_mode(without_root, mode):
    volume, client, top = without_root
    file = client.make("create", top, "pack", GUARDED, *with_mode(mode))
    assert client.write(file, "objects") == client.commit(file)
    client.ok("setattr", file, 0, 0, 0, 1, 0, 6, 0, 0, 0)
    assert volume.cat("pack") == b"object"
    assert client.mode(file) == mode


@pytest.mark.parametrize("mode", [0o555, 0], ids=oct)
def test_without_root_a_folder_is_used_whatever_its_mode(without_root, mode):
    volume, client, top = without_root
    client.ok("setattr", top, *with_mode(mode), 0)
    one, two = (client.make("mkdir", top, name, *with_mode(mode)) for name in ["one", "two"])
    assert volume.put("one/file", b"data")
    file = client.lookup(one, "file")
    client.make("symlink", one, "soft", *NO_ATTRIBUTES, "file")
    client.ok("link", file, one, "hard")
    client.ok("remove", one, "file")
    client.ok("rename", top, "one", two, "moved")
    assert client.read(file) == volume.cat("two/moved/hard") == b"data"
    assert b"soft" in libnfs("nfs-ls", volume.url("two/moved")).stdout
    assert [client.mode(folder) for folder in (top, one, two)] == [mode] * 3


def test_without_root_no_client_sees_or_keeps_a_temporary_mode(without_root):
    volume, client, top = without_root
    file = client.make("create", top, "pack", GUARDED, *with_mode(0o444))

    def write():
        with closing(nfs.Client(volume.user.site.nfs_port)) as writer:
            for _ in range(500):
                writer.write(file, "data")

    with ThreadPoolExecutor() as pool:
        writers = [pool.submit(write) for _ in range(2)]
        for mode in [0o400, 0o444] * 20:
            client.ok("setattr", file, *with_mode(mode), 0)
            assert {client.mode(file) for _ in range(10)} == {mode}
        for writer in writers:
            writer.result()
    assert client.mode(file) == 0o444


def test_a_failed_commit_is_reported_and_changes_the_write_verifier(without_root):
    volume, client, top = without_root
    file = client.make("create", top, "unreadable", GUARDED, *with_mode(0o200))
    verifier = client.write(file, "data")
    with traced(volume.user.site, "-etrace=fsync", "-einject=fsync:error=EIO"):
        assert client.status("commit", file, 0, 0, 0) == IO
    assert client.commit(file) != verifier


def test_the_manuals_commands_name_an_export(new_site):
    """`sudo` only prints its arguments here, as the kernel may have no NFS client."""
    site = new_site().start()
    create, attach = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/volapi.md").read_text(), re.S)[:2]
    script = f"""tessera() {{ {site.command[-1]} "$@"; }}; sudo() {{ echo "$@"; }}
        {create}
        until volapi /volumes | grep -q filesystem_path; do sleep 0.05; done
        {attach}"""
    script = script.replace("12369", str(site.port)).replace("12049", str(site.nfs_port))
    options = {"env": site.env, "cwd": site.home, "text": True, "timeout": 60}
    said = subprocess.check_output(["bash", "-ec", script], **options)
    flags, export = re.search(r"^mount -t nfs -o (\S+) 127.0.0.1:(/\S+) /", said, re.M).groups()
    assert {f"port={site.nfs_port}", f"mountport={site.nfs_port}"} < set(flags.split(","))
    with closing(nfs.Client(site.nfs_port)) as client:
        assert client.mount(export)


@needs_root
def test_what_a_client_makes_belongs_to_the_same_id_in_a_node(site, volume, lab):
    for uid in [0, 1234, 1 << 30]:
        with closing(nfs.Client(site.nfs_port, uid)) as client:
            client.make("create", client.mount(volume.export), str(uid), GUARDED, *NO_ATTRIBUTES)
    assert lab.ssh("a", "stat -c %u /v/0 /v/1234 /v/1073741824").split() == ["0", "1234", "65534"]
    lab.ssh("a", "sudo chmod 600 /v/*")


def test_paths_and_handles_cannot_be_listed_or_guessed(alice, volume, client):
    for listing in [2, 5]:
        assert client.send(nfs.MOUNT, listing).rest == bytes(8)
    other = Volume(alice)
    key = other.export.split("/")[2]
    for path in ["/", f"/{volume.uuid}", f"/{volume.uuid}/{key}", volume.export[:-1]]:
        assert client.mount(path) is None
    top, other_top = client.mount(volume.export), client.mount(other.export)
    for at in range(len(top)):
        altered = top[:at] + bytes([top[at] ^ 1]) + top[at + 1 :]
        assert client.status("getattr", altered) == STALE
    file = client.make("create", top, "file", GUARDED, *NO_ATTRIBUTES)
    assert client.status("link", file, other_top, "file") == XDEV
    assert client.status("rename", top, "file", other_top, "file") == XDEV
    other.delete()
    assert client.status("getattr", other_top) == STALE


def test_a_revoked_owners_path_and_handles_stop_working(site, client):
    user = site.user()
    export = Volume(user).export
    top = client.mount(export)
    client.ok("getattr", top)
    site.run("user", "revoke", user.name)
    assert (client.mount(export), client.status("getattr", top)) == (None, STALE)


def test_nothing_that_a_node_plants_leads_out(volume, client, lab, tmp_path):
    outside = tmp_path / "file"
    outside.write_text("the host's")
    before = outside.stat()
    lab.ssh(
        "a", f"cd /v; ln -s {tmp_path} out; ln -s {outside} leak; mkfifo pipe; mkdir d; >d/file"
    )
    top = client.mount(volume.export)
    assert client.lookup(top, "..") == client.mount(volume.export + "/../..") == top
    assert client.status("lookup", top, "../files") == ACCES
    assert client.status("mkdir", top, "../new", *NO_ATTRIBUTES) == ACCES

    out, leak, pipe = (client.lookup(top, name) for name in ["out", "leak", "pipe"])
    assert client.mount(volume.export + "/out") is None
    assert client.status("lookup", out, "file") == NOTDIR
    assert client.status("create", out, "new", GUARDED, *NO_ATTRIBUTES) == NOTDIR
    emptied = (0, 0, 0, 1, 0, 0, 0, 0)
    assert client.status("create", top, "leak", 0, *emptied) == EXIST
    for handle in [leak, pipe]:
        assert client.status("read", handle, 0, 0, 99) == INVAL
        assert client.status("write", handle, 0, 0, 1, 2, "x") == INVAL
        assert client.status("setattr", handle, *emptied, 0) == INVAL
    client.ok("setattr", leak, 1, 0o777, 1, 7, 1, 7, 0, 1, 1, 0)
    client.ok("link", leak, top, "twin")
    assert client.status("read", client.lookup(top, "twin"), 0, 0, 99) == INVAL

    # A folder that becomes a link after its file's handle was given out.
    file = client.lookup(client.lookup(top, "d"), "file")
    lab.ssh("a", f"cd /v; rm -r d; ln -s {tmp_path} d")
    assert client.status("read", file, 0, 0, 99) == STALE
    assert (os.listdir(tmp_path), outside.stat().st_ctime_ns) == (["file"], before.st_ctime_ns)


def test_handles_outlast_the_server(new_site):
    site = new_site().start()
    volume = Volume(site.user())
    with closing(nfs.Client(site.nfs_port)) as client:
        folder = client.make("mkdir", client.mount(volume.export), "deep", *NO_ATTRIBUTES)
        assert volume.put("deep/file", b"still here")
        file = client.lookup(folder, "file")
        verifier = client.commit(file)
    site.kill()
    site.start()
    with closing(nfs.Client(site.nfs_port)) as client:
        assert client.read(file) == b"still here"
        assert client.commit(file) != verifier


def test_damaged_calls_are_refused_and_the_gateway_carries_on(volume, client):
    top, generator = client.mount(volume.export), random.Random(2)
    assert client.send(nfs.NFS, 3, nfs.pack(top, 0xFFFFFFFF)).word() == GARBAGE_ARGS
    for _ in range(400):
        words = generator.choices([0, 1, 2, 0xFFFFFFFF, "name"], k=generator.randrange(12))
        reply = client.send(nfs.NFS, generator.randrange(3, 22), nfs.pack(top, *words))
        assert reply.word() in (0, GARBAGE_ARGS)
    assert client.status("lookup", top, "absent") == NOENT
    client.socket.sendall(nfs.pack(2 << 20))
    assert client.socket.recv(1) == b""
