"""A data folder that an earlier Tessera wrote opens, and all that was in it still works."""

import json
import re
import subprocess
import tarfile

import pytest

import fixtures
from support import eventually, oneflow, rspecs, source
from support.client import Client
from support.records import Records
from support.user import User, value

FIXTURES = sorted(fixtures.FOLDER.glob("format-*.tar.xz"), key=lambda it: (len(it.name), it.name))


def unpack(site, fixture):
    with tarfile.open(fixture) as archive:
        archive.extractall(site.data)
    site.configure(fixtures.settings(site))
    site.run("init")
    return site


def test_the_newest_fixture_is_of_todays_format_and_has_every_table(new_site):
    site = unpack(new_site(), FIXTURES[-1])
    site.run("backup", site.home / "backup")
    lines = [json.loads(line) for line in (site.home / "backup").read_text().splitlines()]
    today = (site.data / "store" / "FORMAT").read_text().strip()
    assert FIXTURES[-1].name == f"format-{today}.tar.xz", "run `python -m fixtures` in tests"

    code = source.read(source.crate("store") / "tables.rs")
    tables = set(re.findall(r'table!\(\s*\w+,\s*"(.+?)"', code))
    assert len(tables) > 30
    missing = tables - {line["record"]["table"] for line in lines if "record" in line}
    assert not missing, "add these to tests/fixtures/__main__.py, and run it"


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda it: it.name)
def test_a_fixture_holds_no_secret(fixture):
    with tarfile.open(fixture) as archive:
        contents = b"".join(archive.extractfile(it).read() for it in archive if it.isfile())
    assert b"PRIVATE KEY" not in contents
    nfs_keys = re.findall(rb'"key": ?(\[[\d, ]+\])', contents)
    assert nfs_keys and not any(any(json.loads(key)) for key in nfs_keys)


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda it: it.name)
def test_everything_in_a_fixture_is_read_back(new_site, fixture):
    site = unpack(new_site(), fixture).start()
    Records(site).assert_consistent()
    ada, bob = (renewed(site, name) for name in ("ada", "bob"))
    client = Client(ada)

    def get(path):
        return client.json("GET", path)

    check_people(get, ada, bob)
    check_slices(get, site, ada)
    check_triton(get)
    check_pools(get)
    check_services(get)
    check_records_of_the_past(get, site)
    check_that_all_can_be_deleted(client, site)


def renewed(site, name):
    site.run("user", "renew", name, "--out", site.home / name)
    return User(site, name, site.home / name)


def by(member, things):
    return {thing[member]: thing for thing in things}


def check_people(get, ada, bob):
    users = by("name", get("/tessera/v1/users"))
    assert users["ada"]["admin"] and users["ada"]["groups"] == ["staff"]
    assert users["eve"]["revoked"] and not users["bob"]["admin"]
    assert [token["label"] for token in get("/tessera/v1/tokens")] == ["nightly"]
    found = value(bob.sa.Resolve(credential=bob.credential, type="User", hrn="bob"))
    assert found["slices"] == ["urn:publicid:IDN+localhost+slice+lab"]
    assert bob.http("GET", "/tessera/v1/slices/lab").status == 200
    assert bob.http("GET", "/tessera/v1/slices/changing").status == 403


def check_slices(get, site, ada):
    wanted = {"lab": "ready", "promised": "reserved", "changing": "stopped", "frozen": "shutdown"}

    def statuses():
        return {name: lab["status"] for name, lab in by("name", get("/tessera/v1/slices")).items()}

    eventually(lambda: wanted.items() <= statuses().items(), "the slices to be as they were")
    lab = get("/tessera/v1/slices/lab")
    [link], a = lab["links"], lab["nodes"][0]
    assert link["shaping"][0]["outbound"]["latency_us"] == 5000
    assert a["interfaces"][0]["address"] == "10.10.1.1/24"
    login = {"username": "ada", "hostname": site.settings["gateway.listen"], "port": str(a["port"])}
    command = "ping -c1 -w30 b >/dev/null && touch /work/new && cat /kept/note"
    ssh = ada.ssh_command(login, "-oStrictHostKeyChecking=accept-new")
    assert subprocess.check_output([*ssh, command], text=True) == "from the fixture\n"

    assert [it["name"] for it in get("/tessera/v1/slices/lab/snapshots")] == ["first"]
    assert sum(it["outcome"] is None for it in get("/tessera/v1/tickets")) == 2
    assert [(it["name"], it["default"]) for it in get("/tessera/v1/images")] == [
        ("tiny", True),
        ("host", False),
    ]


def check_triton(get):
    assert get("/packages?name=router")[0]["description"] == "from the fixture"
    [volume] = eventually(lambda: len(found := get("/volumes")) == 1 and found, "a deletion")
    assert (volume["name"], volume["state"], volume["size"]) == ("kept", "ready", 1024)
    assert fixtures.MACHINE in volume["refs"] and len(volume["refs"]) == 2
    assert [it["volume_name"] for it in get("/volumereservations")] == ["kept"]


def check_pools(get):
    eventually(lambda: get("/status")["pools"]["stock"]["ready"] == 1, "the stock")
    assert get("/status")["pools"]["stock"]["max"] == 1
    [name] = [
        it["name"]
        for it in get("/tessera/v1/slices")
        if "+user+" in it["owner"] and len(it["name"]) == 15
    ]
    vm = get(f"/vm/{name}")[name]
    assert (vm["state"], vm["tags"]) == ("running", {"job": "nightly"})
    assert get("/ondemandvm/waiting")["ready"] is False
    day = get("/tessera/v1/audit?before=2")[0]["at"][:10]
    summary = get(f"/summary?from={day}&to={day}")
    assert summary["tag"] == {"job": {"nightly": 1, "total": 1}}
    assert summary["boot"]["duration"]["total"] > 0


def check_services(get):
    assert by("name", get("/tessera/v1/templates"))["web"]["start_script"] == "true"
    assert get("/service_template/1")["DOCUMENT"]["NAME"] == "shop"

    def body():
        return get("/service/1")["DOCUMENT"]["TEMPLATE"]["BODY"]

    eventually(lambda: body()["state"] == oneflow.RUNNING, "the service")
    [role] = body()["roles"]
    assert len(role["nodes"]) == 1 and role["elasticity_policies"][0]["expression"] == "LOAD > 5"


def check_records_of_the_past(get, site):
    assert "CreateSliver" in {entry["call"] for entry in get("/tessera/v1/audit?slice=lab")}
    assert get("/tessera/v1/capacity")["history"][0]["peak"]["storage_mib"] >= 2048
    site.run("clearinghouse", "--out", site.home / "ch")
    ch = User(site, "ch", site.home / "ch")
    history = value(ch.cm.ListHistory(credential=value(ch.ch.GetCredential())))
    assert len(history) == 5 and history[1]["rspec"] == rspecs.SINGLE


def check_that_all_can_be_deleted(client, site):
    client.json("DELETE", "/service/1")
    client.json("DELETE", "/ondemandvm/waiting")
    client.json("POST", "/config/poolsize", {"stock": 0})
    client.json("POST", "/tessera/v1/slices/frozen/shutdown", {"clear": True})
    eventually(lambda: not Records(site)["service"], "the service to go")
    for lab in client.json("GET", "/tessera/v1/slices"):
        site.run("down", lab["name"], status=None)
    [volume] = client.json("GET", "/volumes")
    client.json("DELETE", f"/volumes/{volume['uuid']}?force=true")
    eventually(lambda: "site" not in Records(site)["ledger"], "the site to hold nothing")
    Records(site).assert_consistent()
