"""A store that is damaged or too new is refused, and is never replaced by an emptier one."""

import contextlib
import random
import shutil

import pytest

from support import rspecs
from support.host_check import HostCheck
from support.site import Site
from support.volumes import Volume


@pytest.fixture(scope="module")
def stopped():
    """A site with running nodes, a volume, and no server."""
    with contextlib.closing(Site()) as site:
        user = site.start().user()
        user.slice().create(rspecs.PAIR)
        Volume(user)
        site.host_check = HostCheck(site)
        site.records = site.host_check.wait_until_consistent()
        site.stop()
        yield site
        site.start()
        assert_whole(site)


@contextlib.contextmanager
def spoiling(folder):
    """Puts the folder back as it was."""
    copy = shutil.copytree(folder, folder.parents[1] / "copy")
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        copy.rename(folder)


def contents(folder):
    return {path: hash(path.read_bytes()) for path in folder.rglob("*") if path.is_file()}


def assert_whole(site):
    records = site.host_check.wait_until_consistent()
    for table in site.records.tables.keys() - {"audit", "counter"}:
        assert records[table] == site.records[table], table


def refusal(site):
    """What the server says as it refuses to start; or None, if it starts and has lost nothing."""
    site.log.unlink(missing_ok=True)
    try:
        site.start()
    except AssertionError:
        server, site.server = site.server, None
        assert server.returncode == 1, site.log.read_text()
        return site.log.read_text()
    try:
        assert_whole(site)
    finally:
        site.stop()
    return None


def scramble(file):
    data, chance = bytearray(file.read_bytes()), random.Random(1)
    used = len(data.rstrip(b"\0"))
    for place in chance.sample(range(used), min(used, 3)):
        data[place] ^= 0x10
    file.write_bytes(data)


DAMAGE = {
    "deleted": lambda file: file.unlink(),
    "emptied": lambda file: file.write_bytes(b""),
    "halved": lambda file: file.write_bytes(
        (it := file.read_bytes())[: len(it.rstrip(b"\0")) // 2]
    ),
    "zeroed": lambda file: file.write_bytes(bytes(file.stat().st_size)),
    "scrambled": scramble,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_to_any_file_is_refused_or_loses_nothing(stopped, damage):
    store, refusals = stopped.data / "store", 0
    for file in sorted(path for path in store.rglob("*") if path.is_file()):
        with spoiling(store):
            DAMAGE[damage](file)
            before = contents(store)
            if said := refusal(stopped):
                assert "damaged" in said and "restore" in said, f"{file}: {said}"
                assert contents(store) == before, file
                refusals += 1
    assert refusals


@pytest.mark.parametrize("is_emptied", [False, True], ids=["gone", "emptied"])
def test_a_site_that_has_lost_its_store_is_not_taken_for_a_new_one(stopped, is_emptied):
    with spoiling(stopped.data / "store") as store:
        shutil.rmtree(store)
        if is_emptied:
            store.mkdir()
        assert "restore" in refusal(stopped)
        assert "restore" in stopped.run("user", "ls", status=1).stderr


def test_a_site_that_has_lost_its_keys_makes_no_new_ones_unasked(stopped):
    with spoiling(stopped.data / "keys") as keys:
        shutil.rmtree(keys)
        assert "tessera init" in refusal(stopped)
        assert not keys.exists()


def test_a_newer_store_is_refused_and_left_alone(stopped):
    with spoiling(stopped.data / "store") as store:
        (store / "FORMAT").write_text("1000\n")
        before = contents(store)
        assert "format 1000" in refusal(stopped)
        for command in (["user", "ls"], ["stop", "--destroy"]):
            assert "upgrade Tessera" in stopped.run(*command, status=1).stderr
        assert contents(store) == before
