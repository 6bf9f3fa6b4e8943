"""Importing images from each kind of source, and choosing one for a node."""

import base64
import contextlib
import gzip
import itertools
import lzma
import os
import struct
import subprocess
import tarfile
from xml.etree import ElementTree

import pytest

from support import needs_root
from support.images import Oci, Registry, busybox, entry, folder, link, on_images, tar
from support.site import Site
from support.user import value

TABLE = {"substitute.images.'ubuntu24-*'": "host", "substitute.images.'UBUNTU*'": "box"}
_numbers = itertools.count(1)


@pytest.fixture(scope="module")
def lab():
    """A running site that has the image `box`."""
    with contextlib.closing(Site(TABLE)) as site:
        add(site, tar(busybox()), "box")
        site.alice = site.start().user("alice")
        yield site


def add(site, data, name=None, status=0):
    """Imports an archive. Returns the image's root folder, or if it fails what was said."""
    name = name or f"image{next(_numbers)}"
    (site.home / name).write_bytes(data)
    done = site.run("image", "import", site.home / name, status=status)
    assert not list((site.data / "images").glob(".*"))
    return done.stderr if status else site.data / "images" / name / "files" / "root"


def layered(**options):
    first = [*busybox(), entry("a/gone"), entry("a/kept"), entry("b/old"), entry("b/c/old")]
    second = [entry("a/.wh.gone"), entry("b/c/new"), entry("b/.wh..wh..opq"), entry("b/new")]
    return Oci(first, second, **options)


def files(root):
    return sorted(str(path.relative_to(root)) for path in root.glob("[ab]/**/*") if path.is_file())


LAYERED = ["a/kept", "b/c/new", "b/new"]


def zstd(data):
    """In two frames, as parallel compressors write it."""
    halves = data[: len(data) // 2], data[len(data) // 2 :]
    return b"".join(subprocess.check_output(["zstd", "-1"], input=half) for half in halves)


@pytest.mark.parametrize("rootless", [False, True])
@pytest.mark.drivers
def test_a_node_runs_on_busybox_with_nothing_of_the_host(new_site, rootless):
    site = new_site(rootless=rootless)
    closed = [folder("closed", mode=0o500), entry("closed/note", b"mine", uid=7, gid=8, mode=0)]
    (site.home / "box.tar.gz").write_bytes(gzip.compress(tar([*busybox(), *closed]), 1))
    site.run("image", "import", "box.tar.gz", "--default")
    node = site.start().user().slice().create(on_images(a=None))
    assert node.ssh("a", "test ! -e /usr/bin/python3 && sudo cat /closed/note") == "mine"
    owner = "0:0" if rootless or os.geteuid() else "7:8"
    assert node.ssh("a", "sudo stat -c %u:%g /closed/note /bin/busybox").split() == [owner, "0:0"]


@pytest.mark.parametrize("compress", [gzip.compress, lzma.compress, zstd])
def test_compression_is_found_from_the_bytes_and_damage_is_refused(lab, compress):
    data = compress(tar([entry("rootfs/bin/sh", bytes(range(256)) * 400)]))
    assert (add(lab, data) / "bin/sh").read_bytes() == bytes(range(256)) * 400
    assert "damaged or cut short" in add(lab, data[:-5], status=1)


def test_a_folder_is_copied_with_its_links(lab):
    source = lab.home / "tree"
    (source / "bin").mkdir(parents=True)
    (source / "bin/sh").write_text("shell")
    (source / "bin/ash").hardlink_to(source / "bin/sh")
    (source / "out").symlink_to(lab.data / "keys")
    lab.run("image", "import", source)
    root = lab.data / "images/tree/files/root"
    assert (root / "bin/ash").samefile(root / "bin/sh") and (root / "out").is_symlink()
    assert "own data folder" in lab.run("image", "import", lab.home, status=1).stderr


@pytest.mark.parametrize("form", [Oci.archive, Oci.docker_archive])
def test_layers_are_flattened_with_their_whiteouts(lab, form):
    assert files(add(lab, form(layered()))) == LAYERED
    assert "arm/v0" in add(lab, form(layered(architecture="arm/v0")), status=1)
    changed = layered()
    changed.layers[-1] = tar([entry("other")])
    changed.blobs[changed.last_layer] = gzip.compress(changed.layers[-1])
    assert "is damaged, as its contents have the digest" in add(lab, form(changed), status=1)


def test_a_registry_is_pulled_from_with_a_token(lab):
    image = layered()
    login = "Basic " + base64.b64encode(b"mira:secret").decode()
    with contextlib.closing(Registry(image, login)) as registry:

        def pull(version, name, status=1, login="mira:secret"):
            source, env = f"{registry.host}/lab/box{version}", {"TESSERA_REGISTRY_LOGIN": login}
            args = ["image", "import", source, "--name", name]
            return lab.run(*args, env={**lab.env, **env}, status=status).stderr

        pull(":1", "by-tag", status=0)
        pull("@" + image.index["digest"], "by-digest", status=0)
        assert files(lab.data / "images/by-tag/files/root") == LAYERED
        assert not registry.leaked
        assert "TESSERA_REGISTRY_LOGIN" in pull(":1", "x", login="mira:wrong")
        assert "answers 404" in pull(":2", "x")
        image.blobs[image.index["digest"]] += b" "
        assert "is damaged" in pull("@" + image.index["digest"], "x")


def test_an_archive_cannot_write_outside_its_folder(lab):
    outside = lab.home / "outside"
    outside.mkdir()
    (outside / "note").write_text("kept")
    before = (outside / "note").stat()
    climb = "../" * 12 + str(outside)
    base, inside = [entry("bin/sh"), folder(str(outside))], str(outside).lstrip("/")

    for target in (outside, climb):
        root = add(lab, tar([*base, link("way", target), entry("way/note", b"new")]))
        assert (root / inside / "note").read_text() == "new"
    root = add(lab, tar([*base, link("note", outside / "note"), entry("note", b"new")]))
    assert (root / "note").read_text() == "new"
    add(lab, Oci([*base, link("way", outside)], [entry("way/.wh.note")]).archive())
    for refused in (
        [entry(climb + "/note", b"new")],
        [link("hard", climb + "/note", tarfile.LNKTYPE)],
        [link("way", outside), link("hard", "way/note", tarfile.LNKTYPE)],
    ):
        add(lab, tar([*base, *refused]), status=1)
    assert "names no file" in add(lab, Oci(base, [entry(".wh...")]).archive(), status=1)
    after = (outside / "note").stat()
    assert os.listdir(outside) == ["note"] and after.st_ctime_ns == before.st_ctime_ns


@needs_root
def test_devices_and_overlay_marks_are_left_out(lab):
    marks = {"SCHILY.xattr.trusted.overlay.redirect": "/x", "SCHILY.xattr.user.note": "kept"}
    device = entry("null", type=tarfile.CHRTYPE, devmajor=1, devminor=3)
    root = add(lab, tar([entry("bin/sh", pax_headers=marks), device]))
    assert os.listxattr(root / "bin/sh") == ["user.note"] and os.listdir(root) == ["bin"]


def gnu_tar(source, *options):
    (source / "bin").mkdir(exist_ok=True)
    (source / "bin/sh").touch()
    return subprocess.check_output(["tar", "--create", *options, "--directory", source, "."])


def test_extended_attributes_may_hold_any_bytes(lab, tmp_path):
    attributes = {
        "user.lines": b"one\n\ntwo\n",
        "user.record": b"\n14 path=other\n",
        "user.bytes": bytes(range(256)),
        "user.empty": b"",
        "user.a=b%3D\n": b"odd name",
    }
    (tmp_path / "file").write_text("data")
    for name, data in attributes.items():
        os.setxattr(tmp_path / "file", name, data)
    root = add(lab, gnu_tar(tmp_path, "--xattrs"))
    assert sorted(os.listdir(root)) == ["bin", "file"]
    file = root / "file"
    assert {name: os.getxattr(file, name) for name in os.listxattr(file)} == attributes


@needs_root
def test_capabilities_whose_bits_spell_a_newline_are_kept(lab, tmp_path):
    dac_override_and_fowner = struct.pack("<4I", 1 << 1 | 1 << 3, 0, 0, 0)
    (tmp_path / "tool").touch()
    os.setxattr(tmp_path / "tool", "security.capability", b"\1\0\0\2" + dac_override_and_fowner)
    root = add(lab, gnu_tar(tmp_path, "--xattrs", "--xattrs-include=*"))
    assert os.getxattr(root / "tool", "security.capability")[4:20] == dac_override_and_fowner


@needs_root
def test_records_that_follow_a_newline_are_read(lab):
    """Docker sorts an entry's records, which puts its attributes before its name and owner."""
    name, note = "long" * 40, {"SCHILY.xattr.user.note": "line\n"}
    root = add(lab, tar([entry("bin/sh"), entry(name, uid=1 << 24, pax_headers=note)]))
    assert (root / name).stat().st_uid - (root / "bin/sh").stat().st_uid == 65534
    huge = entry("huge", pax_headers={**note, "size": str(8 << 30)})
    assert "8 GiB or more" in add(lab, tar([entry("bin/sh"), huge]), status=1)


@pytest.mark.parametrize("form", ["posix", "gnu"])
def test_long_names_with_newlines_and_sparse_files_are_kept(lab, tmp_path, form):
    name = "line\n" * 30
    with (tmp_path / name).open("wb") as file:
        for extent in range(1, 60):
            file.seek(extent << 16)
            file.write(b"data")
        file.truncate(4 << 20)
    (tmp_path / "soft").symlink_to(name)
    (tmp_path / f"{name}2").hardlink_to(tmp_path / name)
    root = add(lab, gnu_tar(tmp_path, f"--format={form}", "--sparse"))
    assert sorted(os.listdir(root)) == ["bin", name, f"{name}2", "soft"]
    assert (root / "soft").read_bytes() == (tmp_path / name).read_bytes()
    assert (root / f"{name}2").samefile(root / name)


def test_a_sparse_format_that_cannot_be_read_is_refused(lab, tmp_path):
    with (tmp_path / "hole").open("wb") as file:
        file.truncate(1 << 20)
    for version in ("0.0", "0.1"):
        old = gnu_tar(tmp_path, "--format=posix", f"--sparse-version={version}")
        assert "without --sparse-version" in add(lab, old, status=1)


def test_wrong_sources_and_names_say_what_to_do(lab):
    assert "not a tar archive" in add(lab, b"plain text\n" * 100, status=1)
    assert "no /bin/sh" in add(lab, tar([entry("notes")]), status=1)
    assert "already exists" in add(lab, tar(busybox()), "box", status=1)
    assert "not an image name" in add(lab, tar(busybox()), "a b", status=1)
    assert "HOST/NAME:TAG" in lab.run("image", "import", "debian:12", status=1).stderr
    assert "cannot be removed" in lab.run("image", "rm", "host", status=1).stderr
    for command in ("rm", "default"):
        assert "no image" in lab.run("image", command, "nothing", status=1).stderr
        refused = lab.run("image", command, "box", "--as", lab.alice.folder, status=1)
        assert "administrator" in refused.stderr


def test_foreign_names_go_through_the_table_and_then_to_the_default(lab):
    foreign = "urn:publicid:IDN+emulab.net+image+emulab-ops"
    asked = {
        "own": ("urn:publicid:IDN+localhost+image+box", "box"),
        "plain": ("box", "box"),
        "listed": (foreign + "//UBUNTU14-64-STD", "box"),
        "closer": (foreign + ":UBUNTU24-64-BETA", "host"),
        "other": (foreign + ":FEDORA10-STD", "host"),
    }
    made = lab.alice.slice().create(on_images(**{node: it[0] for node, it in asked.items()}))
    for node, (_, given) in asked.items():
        name = made.manifest.nodes[node].find(".//{*}disk_image").get("name")
        assert name == f"urn:publicid:IDN+localhost+image+{given}"
    assert "ID=busy" in made.ssh("listed", "cat /etc/os-release")
    made.delete()


def test_the_default_is_advertised_and_an_image_in_use_stays(lab):
    root = add(lab, tar(busybox()), "spare")
    lab.run("image", "default", "spare")
    offer = value(lab.alice.cm.DiscoverResources(credentials=[lab.alice.credential]))
    first, *others = ElementTree.fromstring(offer).findall(".//{*}sliver_type[1]/{*}disk_image")
    urn = "urn:publicid:IDN+localhost+image+spare"
    assert first.attrib == {"name": urn, "os": "busy", "version": "1.0", "default": "true"}
    assert any(other.get("name").endswith("+host") for other in others)

    made = lab.alice.slice().create(on_images(a=None))
    assert f"in use by the slice {made.name}" in lab.run("image", "rm", "spare", status=1).stderr
    made.delete()
    lab.run("image", "rm", "spare")
    assert not root.exists()
    assert [it["name"] for it in lab.json("image", "ls") if it["default"]] == ["host"]


def test_what_an_interrupted_import_left_is_swept(new_site):
    site = new_site()
    add(site, tar([entry("bin/sh")]), "kept")
    for left in (".8d1c", "unrecorded"):
        (site.data / "images" / left / "files").mkdir(parents=True)
    site.start()
    assert os.listdir(site.data / "images") == ["kept"]
