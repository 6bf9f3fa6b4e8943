"""Backing a site up, and restoring it into another folder."""

import contextlib
import hashlib
import json
import shutil
import threading

import pytest

from support import eventually
from support.federation import Federation
from support.images import busybox, on_images, tar
from support.records import Records
from support.rspecs import PAIR, SINGLE
from support.site import Site
from support.user import value
from support.volumes import Volume


def backup(site, name="backup"):
    """Takes one, and returns its lines."""
    site.run("backup", site.home / name)
    return [json.loads(line) for line in (site.home / name).read_bytes().splitlines()]


def records(lines):
    found = (line["record"] for line in lines if "record" in line)
    return {(record["table"], record["key"]): record["value"] for record in found}


def files(lines):
    return {line["file"]["path"]: line["file"]["base64"] for line in lines if "file" in line}


def sealed(lines):
    """A backup of these lines, made as the manual says."""
    body = b"".join(json.dumps(line).encode() + b"\n" for line in lines)
    return body + json.dumps({"end": {"sha256": hashlib.sha256(body).hexdigest()}}).encode()


def lose_and_restore(site):
    site.stop()
    site.run("stop", "--destroy")
    shutil.rmtree(site.data)
    return site.run("restore", site.home / "backup").stdout


@pytest.fixture(scope="module")
def small():
    with contextlib.closing(Site()) as site:
        site.ada = site.start().user("ada", "--admin")
        yield site


def test_a_restored_site_has_every_record_and_file_and_works(new_site, tmp_path):
    site = new_site().start()
    mira = site.user("mira", "--group", "class")
    site.run("trust", "add", Federation(tmp_path).root.certificate)
    token = site.run("token", "add", "--as", mira.folder).stdout.strip()
    lab = mira.slice().create(PAIR)
    lab.ssh("a", "touch note")
    value(mira.slice().call("GetTicket", rspec=SINGLE))
    before = backup(site)
    assert (site.home / "backup").stat().st_mode & 0o777 == 0o600
    tables = {table for table, _ in records(before)}
    assert {"audit", "group", "package", "slice", "ticket", "token", "user"} <= tables

    assert "nodes boot afresh" in lose_and_restore(site)
    after = backup(site, "again")
    kept = {key: it for key, it in records(before).items() if key != ("counter", "audit")}
    assert kept == {key: records(after).get(key) for key in kept}
    assert files(after) == files(before)
    assert (site.data / "keys" / "root.pem").stat().st_mode & 0o777 == 0o600

    site.start()
    lab.wait("ready")
    lab.ssh("a", "test ! -e note && ping -c1 -w30 b")
    for secret in (mira.password, token):
        assert len(mira.http("GET", "/tessera/v1/slices", auth=secret).json) >= 1


def test_a_backup_of_format_1_gets_the_tables_that_it_lacks(new_site):
    site = new_site().start()
    mira = site.user()
    value(mira.slice().call("GetTicket", rspec=PAIR))
    head, *lines, _ = backup(site)
    head["tessera_backup"]["store_format"] = 1
    later = {"member-ledger", "slice-owner"}
    assert later <= {table for table, _ in records(lines)}
    older = [line for line in lines if line.get("record", {}).get("table") not in later]
    (site.home / "backup").write_bytes(sealed([head, *older]))

    lose_and_restore(site)
    restored = Records(site.start())
    restored.assert_consistent()
    assert all(restored[table] for table in later)


def test_the_files_that_reach_a_cluster_are_carried(new_site):
    named = {f"lxd.{key}": f"{key}.pem" for key in ("certificate", "key", "server_certificate")}
    site = new_site()
    site.user()
    for name in named.values():
        (site.data / name).write_text(name)
    site.configure({"lxd.addresses": [f"127.0.0.1:{site.spare_ports.pop()}"], **named})
    carried = files(backup(site))
    (site.data / "tessera.toml").unlink()
    assert carried.keys() >= set(named.values())


def test_a_restored_site_is_truthful_about_what_was_left_out(new_site):
    site = new_site().start()
    ada = site.user("ada", "--admin")
    (site.home / "box").write_bytes(tar(busybox()))
    site.run("image", "import", site.home / "box")
    volume, boxed = Volume(ada), ada.slice().create(on_images(a="box"))
    lab = ada.slice().create(SINGLE)
    site.run("snapshot", "take", lab.name, "a", "first", "--as", ada.folder)
    site.run("snapshot", "revert", lab.name, "a", "first", "--as", ada.folder)
    (site.data / "notes.txt").touch()
    said = site.run("backup", site.home / "backup").stdout
    assert "snapshots and volumes" in said and "notes.txt, which is not Tessera's" in said

    said = lose_and_restore(site)
    assert "imported again: box" in said and "gone: 1" in said and "`failed`: 1" in said
    assert [image["name"] for image in site.json("image", "ls")] == ["host"]
    site.start()
    assert volume.read()["state"] == "failed"
    lab.wait("ready")
    assert site.json("snapshot", "ls", lab.name, "--as", ada.folder) == []
    assert "box" in boxed.wait("failed")["error"]
    site.run("image", "import", site.home / "box")
    eventually(lambda: boxed.status()["status"] == "ready", "the node to boot", seconds=120)


def test_a_backup_is_of_one_moment_while_the_site_changes(small):
    done = threading.Event()

    def churn():
        lab = small.ada.slice()
        for _ in range(500):
            ticket = value(lab.call("GetTicket", rspec=PAIR))
            value(lab.call("ReleaseTicket", ticket=ticket))
            if done.is_set():
                break

    worker = threading.Thread(target=churn)
    worker.start()
    taken = [records(backup(small)) for _ in range(8)]
    done.set()
    worker.join()
    assert len({found["counter", "audit"]["last"] for found in taken}) > 1
    for found in taken:
        charged = found.get(("ledger", "site"), {"held": {"nodes": 0}})["held"]["nodes"]
        assert charged == sum(table == "port" for table, _ in found)


def test_a_bad_backup_restores_nothing(small, tmp_path):
    header, *body, _ = backup(small)
    good = (small.home / "backup").read_bytes()
    newer = {"tessera_backup": {**header["tessera_backup"], "version": 2}}
    outside = {"file": {"path": "../../outside", "base64": ""}}
    folder, file = tmp_path / "data", tmp_path / "file"
    folder.mkdir()
    for contents, reason in [
        (b"", "not a backup"),
        (good[: good.rindex(b'{"end"')], "cut short"),
        (good[: len(good) // 2], "damaged at line"),
        (good.replace(b"+user+ada", b"+user+eve"), "checksum"),
        (good + good, "follows its end"),
        (sealed([newer, *body]), "upgrade Tessera"),
        (sealed([header, outside, *body]), "out of the data folder"),
        (sealed([header, *(line for line in body if "record" in line)]), "no authority"),
    ]:
        file.write_bytes(contents)
        assert reason in small.run("restore", file, "--data", folder, status=1).stderr
        assert sorted(tmp_path.rglob("*")) == [folder, file]

    file.write_bytes(sealed([header, *body]))
    small.run("restore", file, "--data", folder)
    assert "ada" in small.run("user", "ls", "--data", folder).stdout
    assert "not empty" in small.run("restore", file, "--data", folder, status=1).stderr
    (folder / ".restoring").mkdir()
    assert "has not finished" in small.run("user", "ls", "--data", folder, status=1).stderr


def test_only_the_operator_of_an_existing_site_takes_a_backup(small, tmp_path):
    assert small.ada.http("GET", "/tessera/v1/records").status == 403
    said = small.run("backup", tmp_path / "file", "--data", tmp_path / "typo", status=1).stderr
    assert "nothing to back up" in said and list(tmp_path.iterdir()) == []
    assert "not an ordinary file" in small.run("backup", tmp_path, status=1).stderr


def test_a_backup_replaces_only_an_earlier_backup_or_an_empty_file(small, tmp_path):
    (thesis := tmp_path / "thesis.txt").write_text("Chapter 1\n")
    (lines := tmp_path / "lines.json").write_text('{"tessera_backup": "notes"}\n')
    for file in (thesis, lines, small.data / "keys" / "root.pem"):
        before = file.read_bytes()
        assert f"{file} exists and is not a backup" in small.run("backup", file, status=1).stderr
        assert file.read_bytes() == before
    assert "standard output" in small.run("backup", "-", status=1).stderr
    assert not (small.home / "-").exists()

    (small.home / "nightly").touch()
    first = records(backup(small, "nightly"))
    small.user()
    assert len(records(backup(small, "nightly"))) > len(first) > 0
