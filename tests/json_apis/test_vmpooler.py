"""The vmpooler API, on pools of real nodes."""

import contextlib
import datetime
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from support import eventually, needs_root, rspecs, shared
from support.openapi import Description
from support.user import User, value

POOLS = {
    "pools.default.size": 3,
    "pools.default.aliases": ["linux"],
    'pools."small-1.0".size': 1,
    'pools."small-1.0".package': "small",
    'pools."small-1.0".aliases': ["linux"],
    'pools."small-1.0".lifetime_hours': 2,
    'pools."small-1.0".max_lifetime_hours': 5,
    "pools.spare.size": 0,
}


class Pooler:
    """One user's calls, with a token."""

    def __init__(self, user):
        self.user = user
        self.token = user.http("POST", "/api/v3/token", auth=user.password).json["token"]

    def call(self, method, path, body=None, *, status=200, token=True):
        headers = {"X-AUTH-TOKEN": self.token} if token else {}
        reply = self.user.http(method, "/api/v3" + path, body, auth=None, headers=headers)
        assert status in (None, reply.status), (reply.status, reply.body)
        return reply if status is None else reply.json

    def pool(self, name="default"):
        return self.call("GET", "/status")["pools"][name]

    def stocked(self, name="default"):
        return eventually(lambda: (p := self.pool(name))["ready"] == p["max"], "stock", 180)

    def take(self, pool="default"):
        self.stocked(pool)
        return self.call("POST", f"/vm/{pool}")[pool]["hostname"]

    def vm(self, host):
        return self.call("GET", f"/vm/{host}")[host.split(".")[0]]

    def ssh(self, host, command, status=0):
        """Plain `ssh root@HOSTNAME`, as vmfloaty runs it, under the lines of `ssh-config`."""
        config = self.user.folder / "config"
        if not config.exists():
            config.write_text(self.user.site.run("ssh-config", "--as", self.user.folder).stdout)
        argv = ["ssh", "-F", config, "-oBatchMode=yes", f"root@{host}", command]
        done = subprocess.run(argv, capture_output=True, text=True, stdin=subprocess.DEVNULL)
        assert status in (None, done.returncode), done.stderr
        return done.stdout.strip()


@pytest.fixture(scope="module")
def pools(driver):
    with contextlib.closing(driver.site(POOLS)) as site:
        yield site.start()


@pytest.fixture(scope="module")
def mira(pools):
    return Pooler(pools.user("mira"))


@pytest.fixture(scope="module")
def noor(pools):
    return Pooler(pools.user("noor"))


@pytest.fixture(scope="module")
def boss(pools):
    return Pooler(pools.user("boss", "--admin"))


def test_the_black_box_check_passes(pools, boss):
    boss.stocked()
    user = boss.user
    check = [sys.executable, shared("checks/vmpooler_check.py"), "--url", pools.url]
    check += ["--user", user.name, f"--password={user.password}"]
    done = subprocess.run(
        [*check, "--cafile", user.folder / "ca.pem"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_description_matches_the_routes(mira):
    description = Description("vmpooler")
    description.check_routes(mira.user, "vmpooler", wrong_method=404)
    host = mira.take()
    for path, real in [("/vm/{name}", f"/vm/{host}"), ("/status",) * 2, ("/summary",) * 2]:
        description.check_reply("GET", path, mira.call("GET", real, status=None))


@pytest.mark.drivers
def test_a_vm_is_its_users_slice_and_takes_their_key_at_once(pools, mira, noor):
    host = mira.take()
    assert mira.ssh(host, "whoami; hostname").split() == ["root", host.split(".")[0]]
    noor.ssh(host, "true", status=255)

    pools.run("clearinghouse", "--out", pools.home / "ch")
    house = User(pools, "ch", pools.home / "ch")
    usage = value(house.cm.ListUsage(credentials=[house.credential]))
    assert host.split(".")[0] in [one["slivers"][0]["client_id"] for one in usage]
    listed = pools.json("ls", "--as", mira.user.folder)
    assert host.split(".")[0] in [one["name"] for one in listed]

    mira.call("DELETE", f"/vm/{host}")
    mira.call("DELETE", f"/vm/{host}")
    assert mira.vm(host)["state"] == "destroyed"
    mira.ssh(host, "true", status=255)
    mira.call("PUT", f"/vm/{host}", {"lifetime": 2}, status=404)


def test_a_vms_holder_can_take_it_down_as_any_slice(pools, mira, noor):
    name = mira.take().split(".")[0]
    pools.run("down", name, "--as", noor.user.folder, status=1)
    pools.run("down", name, "--as", mira.user.folder)
    assert mira.vm(name)["state"] == "destroyed"
    mira.stocked()
    stock = next(one for one in pools.json("ls") if one["owner"] == one["urn"])
    assert "and does not expire" in pools.run("ls", stock["name"]).stdout


def test_only_the_holder_or_an_administrator_changes_a_vm(mira, noor, boss):
    host = mira.take()
    changes = [
        ("PUT", "", {"lifetime": 3.0}, 200),
        ("PUT", "", {"tags": {"a": "b"}}, 200),
        ("POST", "/disk/1", None, 202),
        ("POST", "/snapshot", None, 202),
        ("DELETE", "", None, 200),
    ]
    for method, tail, body, success in changes:
        noor.call(method, f"/vm/{host}{tail}", body, status=403)
        noor.call(method, f"/vm/{host}{tail}", body, status=401, token=False)
        boss.call(method, f"/vm/{host}{tail}", body, status=success)
    mira.call("POST", "/vm/default", status=401, token=False)
    for path in ["/config/poolsize", "/config/pooltemplate", "/poolreset"]:
        mira.call("POST", path, {"default": "1"}, status=403)


def test_a_batch_is_all_or_nothing_and_an_alias_spans_pools(mira):
    mira.stocked(), mira.stocked("small-1.0")
    refusal = mira.call("POST", "/vm", {"default": 1, "small-1.0": 2}, status=503)
    assert "small-1.0" in refusal["error"]
    assert mira.pool()["ready"] == 3

    hosts = mira.call("POST", "/vm/", {"linux": "4"})["linux"]["hostname"]
    assert sorted(mira.vm(host)["template"] for host in hosts) == [*["default"] * 3, "small-1.0"]


def test_a_pool_has_its_own_lifetimes(mira):
    host = mira.take("small-1.0")
    assert mira.vm(host)["lifetime"] == 2
    refusal = mira.call("PUT", f"/vm/{host}", {"lifetime": 6, "tags": {"a": "b"}}, status=400)
    assert "1 to 5" in refusal["failure"][0]
    assert "tags" not in mira.vm(host)

    mira.call("PUT", f"/vm/{host}", {"lifetime": "5"})
    [slice_] = [s for s in mira.user.http("GET", "/tessera/v1/slices").json if s["name"] in host]
    end = datetime.datetime.fromisoformat(mira.vm(host)["end_time"])
    assert datetime.datetime.fromisoformat(slice_["expires"]) == end


@pytest.mark.parametrize(
    ("method", "path", "body"),
    [
        ("POST", "/vm", b"[]"),
        ("POST", "/vm", {"default": 101}),
        ("POST", "/vm", {"default": 1.5}),
        ("PUT", "/vm/HOST", {"tags": "a"}),
        ("PUT", "/vm/HOST", {"tags": {"a b": "c"}}),
        ("PUT", "/vm/HOST", {"tags": {"a": "x" * 256}}),
        ("PUT", "/vm/HOST", {"lifetime": True}),
        ("PUT", "/vm/HOST", [1]),
        ("POST", "/vm/HOST/disk/2049", None),
        ("POST", "/vm/HOST/snapshot", {"name": "a/b"}),
        ("POST", "/vm/HOST/snapshot", {"name": ".."}),
        ("POST", "/vm/HOST/snapshot", b'{"name": "clean",}'),
        ("POST", "/ondemandvm", None),
        ("GET", "/summary?from=2026-13-45", None),
        ("GET", "/summary?from=0001-01-01", None),
        ("GET", "/vm/%ff", None),
    ],
)
def test_bad_input_is_refused_in_json(mira, held, method, path, body):
    refusal = mira.call(method, path.replace("HOST", held), body, status=400)
    assert refusal["ok"] is False and refusal["error"]


@pytest.fixture(scope="module")
def held(mira):
    return mira.take()


def test_beakers_paths_and_tags(mira, held):
    tags = {"roles": "master, database", "url": "http://ci.example/?a=50%", "number": 7}
    mira.call("PUT", f"/vm/{held}", {"tags": tags})
    assert mira.vm(held)["tags"] == {**tags, "number": "7"}
    for prefix in ["", "/api/v1", "/api/v2", "/api/v3/api/v1"]:
        assert "default" in mira.user.http("GET", f"{prefix}/vm/", auth=None).json
    assert mira.call("GET", "/no/such/route", status=404)["ok"] is False


@pytest.mark.drivers
@needs_root
def test_an_added_disk_is_mounted_and_has_that_size(mira):
    host = mira.take()
    mira.ssh(host, "touch /run/still-up")
    mira.call("PUT", f"/vm/{host}", {"disk": 1})
    eventually(lambda: mira.vm(host).get("disk") == ["+1gb"], "the disk")
    mira.ssh(host, "test -e /run/still-up && mountpoint /mnt/disk1")
    mira.ssh(host, "fallocate -l 900M /mnt/disk1/fits")
    mira.ssh(host, "fallocate -l 200M /mnt/disk1/too-much", status=1)


def test_snapshots_have_names_restore_files_and_can_be_deleted(mira):
    host = mira.take()
    mira.ssh(host, "echo before > /root/file")
    mira.call("POST", f"/vm/{host}/snapshot", {"name": "clean"}, status=202)
    mira.call("POST", f"/vm/{host}/snapshot", {"name": "clean"}, status=409)
    eventually(lambda: mira.vm(host).get("snapshots") == ["clean"], "the snapshot")

    mira.ssh(host, "echo after > /root/file; touch /root/new")
    mira.call("POST", f"/vm/{host}/snapshot/clean", status=202)
    eventually(lambda: mira.ssh(host, "cat /root/file; ls /root", None) == "before\nfile", "revert")

    mira.call("DELETE", f"/vm/{host}/snapshot/clean")
    assert "snapshots" not in mira.vm(host)
    mira.call("POST", f"/vm/{host}/snapshot/clean", status=404)


def test_an_order_is_filled_from_an_empty_pool_and_cancelled_by_its_holder(mira, noor):
    mira.call("POST", "/ondemandvm", {"spare": 11}, status=403)
    refusal = mira.call("POST", "/ondemandvm/spare+nothing", status=404)
    assert refusal["bad_templates"] == ["nothing"]

    path = "/ondemandvm/" + mira.call("POST", "/ondemandvm", {"spare": 5}, status=201)["request_id"]
    eventually(lambda: mira.call("GET", path, status=None).status == 200, "the order")
    hosts = mira.call("GET", path)["spare"]["hostname"]
    assert len(set(hosts)) == 5 and mira.ssh(hosts[-1], "whoami") == "root"

    noor.call("DELETE", path, status=403)
    mira.call("DELETE", path)
    assert {mira.vm(host)["state"] for host in hosts} == {"destroyed"}
    eventually(lambda: mira.call("GET", "/status")["queue"]["completed"] == 0, "their removal")


def test_reports_come_from_what_happened(mira):
    mira.stocked(), mira.stocked("small-1.0")
    yesterday = datetime.datetime.now(datetime.UTC).date() - datetime.timedelta(days=1)

    def boots():
        return mira.call("GET", f"/summary/boot?from={yesterday}")["boot"]

    before, running = boots(), mira.call("GET", "/totalrunning")["running"]
    mira.take()
    mira.stocked()
    after = boots()
    assert after["count"]["total"] == before["count"]["total"] + 1
    assert 0 < after["duration"]["min"] <= after["duration"]["average"] <= after["duration"]["max"]
    assert mira.call("GET", "/totalrunning")["running"] == running + 1
    assert set(mira.call("GET", "/poolstat?pool=linux")["pools"]) == {"default", "small-1.0"}


def test_overrides_survive_a_restart_and_can_be_removed(new_site):
    site = new_site({"pools.default.size": 1}).start()
    boss = Pooler(site.user("boss", "--admin"))
    host = boss.take()
    boss.call("POST", "/config/poolsize", {"default": "2"}, status=201)
    boss.call("POST", "/config/pooltemplate", {"default": "images/host"}, status=201)
    refusal = boss.call("POST", "/config/pooltemplate", {"default": "a/typo"}, status=400)
    assert refusal["bad_templates"] == ["default"]
    boss.stocked()
    site.kill()
    site.start()

    [pool] = boss.call("GET", "/config")["pool_configuration"]
    assert (pool["size"], pool["template"]) == (2, "images/host")
    eventually(lambda: boss.ssh(host, "whoami", None) == "root", "the VM's adoption")

    def stock():
        boss.stocked()
        return {one["name"] for one in site.json("ls")} - {host.split(".")[0]}

    old = stock()
    boss.call("POST", "/poolreset", {"default": "1"}, status=201)
    assert len(old) == 2 and not old & stock()

    reset = boss.call("DELETE", "/config/poolsize/default", status=201)
    assert (reset["pool_size_before_reset"], reset["pool_size_before_overrides"]) == (2, 1)
    boss.call("DELETE", "/poolsize/default", status=200)
    boss.call("DELETE", "/config/pooltemplate/default", status=201)
    assert len(stock()) == 1


def test_pools_take_from_the_one_ledger_and_say_why_they_cannot_boot(new_site):
    settings = {"capacity.nodes": 2, "pools.big.size": 3, "vmpooler.on_demand_seconds": 1}
    site = new_site({**settings, "pools.odd.size": 1, "pools.odd.image": "absent"}).start()
    mira = Pooler(site.user())

    eventually(lambda: "0 free of 2" in mira.pool("big").get("error", ""), "the pool's reason")
    eventually(lambda: mira.pool("big")["ready"] == 2, "what fits")
    assert mira.user.slice().call("CreateSliver", rspec=rspecs.SINGLE)["code"] == 26
    assert "absent" in mira.pool("odd")["error"]
    assert mira.call("GET", "/status")["status"]["empty"] == ["odd"]

    path = "/ondemandvm/" + mira.call("POST", "/ondemandvm/big", status=201)["request_id"]
    eventually(lambda: mira.call("GET", path, status=None).status == 200, "the order's end")
    assert "0 free of 2" in mira.call("GET", path)["message"]


def test_a_checkout_counts_against_its_user(new_site):
    site = new_site({"pools.default.size": 2, "limits.nodes_per_user": 1}).start()
    mira = Pooler(site.user())
    host = mira.take()
    mira.stocked()
    assert "0 free of 1" in mira.call("POST", "/vm/default", status=503)["error"]
    mira.call("DELETE", f"/vm/{host}")
    mira.take()


def test_settings_open_and_close_routes_to_the_anonymous(new_site):
    site = new_site({"pools.default.size": 1, "vmpooler.anonymous_reads": False})
    user = site.user()
    opened = {"vmpooler.anonymous_checkout": True, "vmpooler.anonymous_tags": True}
    site.configure({**opened, "vmpooler.anonymous_keys": [user.ssh_key]})
    site.start()
    mira = Pooler(user)
    mira.stocked()
    for path in ["/vm", "/status", "/summary", "/config", "/poolstat", "/totalrunning"]:
        mira.call("GET", path, status=401, token=False)

    host = mira.call("POST", "/vm/default", token=False)["default"]["hostname"]
    assert mira.ssh(host, "whoami") == "root"
    mira.call("PUT", f"/vm/{host}", {"tags": {"a": "b"}}, token=False)
    mira.call("PUT", f"/vm/{host}", {"lifetime": 2}, status=401, token=False)
    mira.call("DELETE", f"/vm/{host}", token=False)


def test_200_checkouts_at_once_share_no_vm_and_fill_no_batch_by_half(new_site):
    site = new_site({"pools.default.size": 50}, nodes=440).start()
    mira = Pooler(site.user())
    mira.stocked()

    def take(number):
        count = number % 3 + 1
        return count, mira.call("POST", "/vm", {"default": count}, status=None)

    with ThreadPoolExecutor(200) as threads:
        replies = list(threads.map(take, range(200)))
    hosts = []
    for count, reply in replies:
        assert reply.status in (200, 503)
        if reply.status == 200:
            names = reply.json["default"]["hostname"]
            hosts += (names := [names] if isinstance(names, str) else names)
            assert len(names) == count
    assert len(set(hosts)) == len(hosts) >= 48
    held = mira.call("GET", f"/token/{mira.token}")[mira.token]["vms"]["running"]
    assert sorted(held) == sorted(host.split(".")[0] for host in hosts)


def test_one_user_can_have_200_orders_open(new_site):
    """The pool's image is absent, so none is ever filled."""
    mira = Pooler(new_site({"pools.odd.image": "absent"}).start().user())

    def order(_):
        return mira.call("POST", "/ondemandvm/odd", status=201)["request_id"]

    with ThreadPoolExecutor(20) as threads:
        first, *_ = threads.map(order, range(200))
    mira.call("GET", f"/ondemandvm/{first}", status=202)


def test_stock_that_is_shut_down_is_replaced_and_never_given_out(new_site):
    site = new_site({"pools.default.size": 1}).start()
    mira = Pooler(site.user())
    mira.stocked()
    [stock] = site.json("ls")
    site.run("shutdown", stock["name"])
    eventually(lambda: len(site.json("ls")) == 2, "a replacement")
    assert not mira.take().startswith(stock["name"])
    assert "no slice" in site.run("shutdown", "typo", status=1).stderr
