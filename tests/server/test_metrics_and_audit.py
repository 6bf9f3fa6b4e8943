"""Metrics, request ids, the audit trail and the history of capacity."""

import contextlib
import re
import xmlrpc.client

import pytest

from support import eventually
from support.federation import Federation
from support.geni import call, granted, labelled
from support.monitoring import Metrics, logged, trail
from support.rspecs import PAIR, SINGLE
from support.signing import speaks_for
from support.site import Site
from support.user import value
from support.volumes import Volume


@pytest.fixture(scope="module")
def site():
    with contextlib.closing(Site({"server.max_body_mib": 1})) as own:
        yield own.start("--log-json")


@pytest.fixture(scope="module")
def admin(site):
    return site.user("ada", "--admin")


@pytest.fixture(scope="module")
def mira(site):
    return site.user("mira")


def request_id(text):
    return re.search(r"\(request ([0-9a-f-]{36})\)$", text)[1]


@pytest.mark.parametrize("path", ["/metrics", "/tessera/v1/audit", "/tessera/v1/capacity"])
def test_only_administrators_watch(admin, mira, path):
    assert mira.http("GET", path, auth=None).status == 401
    assert mira.http("GET", path).status == 403
    assert admin.http("GET", path, auth=admin.password).status == 200


def test_metrics_and_capacity_follow_a_slice(admin, mira):
    boots = Metrics(admin)("node_boot_seconds_count")
    lab = mira.slice().create(PAIR)
    metrics = Metrics(admin)
    assert metrics("node_boot_seconds_count") == boots + 2
    assert metrics("capacity_held", resource="nodes") == 2
    assert metrics("capacity_limit", resource="nodes") == 2000
    assert metrics("reconciler_backlog") == metrics("failed_slivers") == 0

    lab.delete()
    assert lab.call("SliverStatus")["code"] == 12
    metrics = Metrics(admin)
    assert metrics("capacity_held", resource="nodes") == 0
    assert metrics("calls_total", api="protogeni-cm", method="SliverStatus", code="12") == 1
    assert metrics("calls_total", api="tessera", method="GET /metrics", code="200") >= 2
    assert metrics("call_seconds_sum", api="protogeni-cm", method="CreateSliver") > 0

    capacity = admin.http("GET", "/tessera/v1/capacity").json
    assert (capacity["limits"]["nodes"], capacity["held"]["nodes"]) == (2000, 0)
    assert capacity["history"][-1]["held"]["nodes"] == 0
    assert capacity["history"][-1]["peak"]["nodes"] == 2


def test_a_callers_text_is_never_a_label(site, admin, mira):
    for path in ["/protogeni/xmlrpc/cm", "/protogeni/xmlrpc/am/3.0", "/federation/2"]:
        for context in [mira.context, mira.tls(certificate=False)]:
            for params in [({},), (7,)]:
                proxy = xmlrpc.client.ServerProxy(site.url + path, context=context)
                with proxy, contextlib.suppress(xmlrpc.client.Fault):
                    proxy.Zebra(*params)
    for verb, path in [("GET", "/zebra"), ("ZEBRA", "/packages"), ("GET", "/volumes/zebra")]:
        assert mira.http(verb, path).status >= 400
    metrics = Metrics(admin)
    assert "zebra" not in metrics.text.lower()
    assert metrics("calls_total", method="unknown") == 14
    assert metrics("calls_total", api="volapi", method="GET /volumes/{uuid}") >= 1


def test_an_error_names_its_line_of_the_log(site, mira):
    lab = mira.slice()
    [line] = logged(site, request_id(lab.call("SliverStatus")["output"]))
    assert (line["api"], line["method"], line["code"]) == ("protogeni-cm", "SliverStatus", 12)
    assert line["actor"].endswith("+user+mira") and lab.name in line["reason"]

    reply = call(mira, 3, "Status", [lab.urn], [], {})
    assert logged(site, request_id(reply["output"]))[-1]["code"] == reply["code"]["geni_code"]
    with pytest.raises(xmlrpc.client.Fault) as fault:
        mira.cm.Nothing()
    assert logged(site, request_id(fault.value.faultString))[0]["method"] == "Nothing"

    reply = mira.http("GET", "/tessera/v1/audit")
    assert reply.json["request_id"] == reply.headers["X-Request-Id"]
    too_large = mira.http("POST", "/packages", bytes(2 << 20))
    for refusal in [reply, too_large, mira.http("GET", "/nowhere"), mira.http("GET", "/volumes/x")]:
        assert logged(site, refusal.headers["X-Request-Id"])[0]["code"] == refusal.status


def test_the_trail_has_what_changed_a_slice_and_nothing_else(site, admin, mira):
    lab = mira.slice()
    value(lab.call("CreateSliver", rspec=SINGLE, impotent=True))
    lab.create(SINGLE)
    assert lab.call("CreateSliver", rspec=SINGLE)["code"] != 0
    site.run("shutdown", lab.name)
    site.run("shutdown", lab.name, "--clear")
    lab.delete()

    entries = trail(admin, slice=lab.urn)
    shutdown = ("root", "tessera", "POST /tessera/v1/slices/{name}/shutdown")
    assert [(e["actor"].rpartition("+")[2], e["api"], e["call"]) for e in entries] == [
        ("mira", "protogeni-cm", "DeleteSlice"),
        shutdown,
        shutdown,
        ("mira", "protogeni-cm", "CreateSliver"),
        ("mira", "protogeni-sa", "Register"),
    ]
    created = entries[3]
    assert f"created slice {lab.name} (nodes: 1, links: 0)" in created["changes"]
    assert (created["from"], created["on_behalf_of"]) == ("127.0.0.1", None)
    assert logged(site, created["request_id"])[-1]["method"] == "CreateSliver"

    assert trail(admin, slice=lab.name, before=entries[1]["serial"], limit=2) == entries[2:4]
    assert trail(admin, slice=lab.urn.replace("localhost", "elsewhere")) == []
    assert admin.http("GET", "/tessera/v1/audit?limit=many").status == 400
    assert site.json("audit", "--slice", lab.name) == entries
    assert "mira@localhost" in site.run("audit", "--slice", lab.name).stdout


def test_the_trail_has_tools_trust_and_other_apis(site, admin, mira, tmp_path):
    federation = Federation(tmp_path)
    site.run("trust", "add", federation.root.certificate)
    assert federation.name in trail(admin)[0]["changes"][0]

    noor, tool = federation.user(site, "noor"), federation.user(site, "portal", kind="tool")
    lab = federation.slice(noor)
    statement = labelled(speaks_for(noor.identity, tool.identity), "geni_abac", "1")
    credentials = [statement, labelled(lab.credential)]
    as_noor = {"geni_speaking_for": noor.identity.urn}
    granted(call(tool, 3, "Allocate", lab.urn, credentials, SINGLE, as_noor))
    granted(call(tool, 3, "Delete", [lab.urn], credentials, as_noor))
    entry = trail(admin, slice=lab.urn)[-1]
    assert (entry["api"], entry["call"]) == ("geni-v3", "Allocate")
    assert (entry["actor"], entry["on_behalf_of"]) == (tool.identity.urn, noor.identity.urn)

    volume = Volume(mira)
    volume.delete()
    [entry] = [e for e in trail(admin) if e["changes"] == [f"created volume {volume.uuid}"]]
    assert (entry["api"], entry["call"], entry["slice"]) == ("volapi", "POST /volumes", None)


def test_the_trail_has_expiry_survives_a_crash_and_is_bounded(new_site):
    site = new_site({"leases.ticket_seconds": 1, "audit.entries": 4}).start()
    admin = site.user("ada", "--admin")
    lab = admin.slice()
    value(lab.call("GetTicket", rspec=SINGLE))
    [expiry] = eventually(lambda: [e for e in trail(admin) if e["call"] == "expiry"], "expiry")
    assert (expiry["api"], expiry["actor"], expiry["slice"]) == ("server", None, lab.urn)

    last = [admin.slice().urn for _ in range(4)]
    site.kill()
    assert [entry["slice"] for entry in site.json("audit")] == last[::-1]
    assert site.json("audit", "--slice", lab.name) == []


def test_a_token_in_a_path_is_in_no_log_label_or_entry(site, admin, mira):
    token = mira.http("POST", "/api/v3/token", auth=mira.password).json["token"]
    assert mira.http("PUT", f"/api/v3/token/{token}", auth=mira.password).status >= 400
    assert mira.http("DELETE", f"/api/v3/token/{token}", auth=mira.password).status == 200
    entries = trail(admin, limit=2)
    assert [(entry["api"], entry["call"]) for entry in entries] == [
        ("vmpooler", "DELETE /api/v3/token/{token}"),
        ("vmpooler", "POST /api/v3/token"),
    ]
    assert token not in site.log.read_text() + Metrics(admin).text + str(entries)
