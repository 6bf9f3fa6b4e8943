"""Who may do what: every route and every XML-RPC call, tried by callers of every standing.

A row says who is allowed. They must succeed. Everybody else sends the same request, on the same
objects, to each spelling of its path, and must be refused for want of permission, change nothing
and learn nothing. `support.populated_site` has the callers and the `{placeholders}`.
"""

import base64
import contextlib
import re

import pytest

from support import endpoints, rspecs
from support.callers import FEDERATION_PATHS
from support.geni import AM, GENI_3
from support.monitoring import trail
from support.oneflow import action, role
from support.populated_site import SECRET, SETTINGS, V1, Placeholders, PopulatedSite
from support.site import Site

NO_ONE = ()
OWNER = ("owner",)
ADMIN = ("admin",)
CLEARINGHOUSE = ("clearinghouse",)
# By the control socket, and tried only where nobody on the network will do.
OPERATOR = ("operator",)
OWNER_OR_ADMIN = (*OWNER, *ADMIN)
OVERSEERS = (*OWNER_OR_ADMIN, *CLEARINGHOUSE)
ENROLLED = ("other", *OWNER_OR_ADMIN)
# The same callers, for a listing: the owner's has their things, and another user's has none.
EACH_THEIR_OWN = (*OWNER_OR_ADMIN, "other")
ENROLLED_OR_CLEARINGHOUSE = (*ENROLLED, *CLEARINGHOUSE)
TRUSTED = (*ENROLLED_OR_CLEARINGHOUSE, "namesake")
ANYONE = (*TRUSTED, "revoked", "nobody")

RSPEC = rspecs.SINGLE
RSPEC_FILE = {"base64": base64.b64encode(RSPEC.encode()).decode()}
LAB, SPARE = f"{V1}/slices/lab", f"{V1}/slices/{{running}}"
OF_OWNER = {"owner_uuid": "{owner_uuid}"}
REFERENCE = {**OF_OWNER, "vm_uuid": "{owner_uuid}"}
SERVICE = {"name": "made", "roles": [role("web")]}

ROUTES = [
    (ANYONE, "GET /healthz"),
    (ANYONE, "GET /ping"),
    (ADMIN, "GET /metrics"),
    # The console
    (ANYONE, "GET /console"),
    (ANYONE, "GET /console/"),
    (ANYONE, "GET /console/assets/main.js"),
    (ENROLLED, "GET /console/session"),
    (ENROLLED, "POST /console/session", {}),
    (ANYONE, "DELETE /console/session"),
    (ENROLLED, "POST /console/layout", {"points": 2, "edges": [[0, 1]]}),
    (ENROLLED, "POST /console/plot", {"size": [99, 99], "span": 9, "top": 9, "lines": []}),
    (ENROLLED, "SOCKET /console/news"),
    (OWNER_OR_ADMIN, "SOCKET /console/news?slice=lab"),
    (OWNER, "SOCKET /console/terminal/lab/a?rows=9&columns=40"),
    (ENROLLED, f"POST {V1}/console/link"),
    (OPERATOR, f"POST {V1}/console/listener"),
    # The site
    (ENROLLED, f"GET {V1}/site"),
    (ADMIN, f"GET {V1}/audit"),
    (ADMIN, f"GET {V1}/capacity"),
    (ADMIN, f"GET {V1}/cluster"),
    (ADMIN, f"POST {V1}/cluster/probe"),
    (ADMIN, f"GET {V1}/tickets"),
    (OPERATOR, f"GET {V1}/records"),
    (ADMIN, f"GET {V1}/clearinghouse"),
    (ADMIN, f"GET {V1}/trust"),
    (ADMIN, f"POST {V1}/trust", "{new_root}"),
    (ADMIN, f"DELETE {V1}/trust/{{trusted_root}}"),
    (ENROLLED, f"POST {V1}/credentials/inspect", "{credential_file}"),
    (ENROLLED, f"GET {V1}/images"),
    (ADMIN, f"POST {V1}/images", "{staged}"),
    (ADMIN, f"DELETE {V1}/images/{{new_image}}"),
    (ADMIN, f"POST {V1}/images/host/default"),
    # Users and tokens
    (ADMIN, f"GET {V1}/users"),
    (ADMIN, f"POST {V1}/users", {"name": "{new_name}", "admin": True}),
    (ADMIN, f"DELETE {V1}/users/{{new_user}}"),
    (ADMIN, f"POST {V1}/users/guest/renew", {}),
    (OWNER_OR_ADMIN, f"GET {V1}/users/alice/tokens"),
    (OWNER_OR_ADMIN, f"POST {V1}/users/alice/tokens", {}),
    (EACH_THEIR_OWN, f"GET {V1}/tokens"),
    (ENROLLED, f"POST {V1}/tokens", {}),
    (OWNER_OR_ADMIN, f"DELETE {V1}/tokens/{{new_token_id}}"),
    # Slices
    (ENROLLED, f"GET {V1}/examples"),
    (ENROLLED, f"POST {V1}/preview", RSPEC_FILE),
    (ENROLLED, f"POST {V1}/slices/{{new_name}}/start", RSPEC_FILE),
    (OWNER, f"POST {V1}/slices/{{empty}}/start", RSPEC_FILE),
    (EACH_THEIR_OWN, f"GET {V1}/slices"),
    (OWNER_OR_ADMIN, f"GET {LAB}"),
    (OWNER_OR_ADMIN, f"GET {V1}/slices/{{vm}}"),
    (OWNER_OR_ADMIN, f"GET {V1}/slices/service-{{service}}"),
    (OWNER_OR_ADMIN, f"GET {LAB}/settled"),
    (OWNER_OR_ADMIN, f"POST {LAB}/renew", {"until": "{tomorrow}"}),
    (OWNER_OR_ADMIN, f"POST {LAB}/links/ab", {"down": False}),
    (OWNER_OR_ADMIN, f"GET {LAB}/links/ab/capture"),
    (OWNER, f"GET {LAB}/nodes/a/login"),
    (OWNER, f"GET {LAB}/nodes/a/logs"),
    (OWNER_OR_ADMIN, f"GET {LAB}/nodes/a/usage"),
    (OWNER_OR_ADMIN, f"GET {LAB}/snapshots"),
    (OWNER_OR_ADMIN, f"POST {SPARE}/nodes/a/snapshots", {}),
    (OWNER_OR_ADMIN, f"POST {SPARE}/nodes/a/snapshots/{{snapshot}}/revert"),
    (OWNER_OR_ADMIN, f"DELETE {SPARE}/nodes/a/snapshots/{{snapshot}}"),
    (ADMIN, f"POST {LAB}/nodes/a/image", {"name": "{new_name}"}),
    (OWNER_OR_ADMIN, f"POST {SPARE}/restart", {}),
    (ADMIN, f"POST {SPARE}/shutdown", {}),
    (OWNER_OR_ADMIN, f"DELETE {SPARE}"),
    # PAPI
    (EACH_THEIR_OWN, "GET /packages"),
    (ADMIN, "POST /packages", "{package_draft}"),
    (OWNER_OR_ADMIN, "GET /packages/{package}"),
    (ADMIN, "PUT /packages/{package}", {"description": "changed"}),
    (ADMIN, "DELETE /packages/{new_package}?force=true"),
    (NO_ONE, "ANY /packages/{package}/more"),
    # VOLAPI
    (ENROLLED, "GET /volumesizes"),
    (EACH_THEIR_OWN, "GET /volumes"),
    (EACH_THEIR_OWN, "GET /volumes?owner_uuid={owner_uuid}"),
    (OWNER_OR_ADMIN, "POST /volumes", {**OF_OWNER, "networks": ["{new_uuid}"]}),
    (OWNER_OR_ADMIN, "GET /volumes/{volume}?owner_uuid={owner_uuid}"),
    (OWNER_OR_ADMIN, "POST /volumes/{new_volume}", {"name": "{new_name}"}),
    (OWNER_OR_ADMIN, "DELETE /volumes/{new_volume}"),
    (OWNER_OR_ADMIN, "GET /volumes/{volume}/references"),
    (OWNER_OR_ADMIN, "POST /volumes/{volume}/addreference", REFERENCE),
    (OWNER_OR_ADMIN, "POST /volumes/{volume}/removereference", REFERENCE),
    (NO_ONE, "ANY /volumes/{volume}/more"),
    (EACH_THEIR_OWN, "GET /volumereservations?owner_uuid={owner_uuid}"),
    (OWNER_OR_ADMIN, "POST /volumereservations", "{claim}"),
    (OWNER_OR_ADMIN, "DELETE /volumereservations/{new_reservation}?owner_uuid={owner_uuid}"),
    # vmpooler, with `anonymous_reads` off. Whoever can name a token holds it.
    (ENROLLED, "POST /api/v3/token"),
    (EACH_THEIR_OWN, "GET /api/v3/token"),
    (ANYONE, "GET /api/v3/token/{new_token}"),
    (OWNER_OR_ADMIN, "DELETE /api/v3/token/{new_token}"),
    (ENROLLED, "GET /api/v3/vm"),
    (ENROLLED, "POST /api/v3/vm", {"{stocked}": 1}),
    (ENROLLED, "POST /api/v3/vm/{stocked}"),
    (ENROLLED, "GET /api/v3/vm/{vm}"),
    (OWNER_OR_ADMIN, "PUT /api/v3/vm/{vm}", {"tags": {"by": "{new_name}"}}),
    (OWNER_OR_ADMIN, "DELETE /api/v3/vm/{new_vm}"),
    (OWNER_OR_ADMIN, "POST /api/v3/vm/{vm}/disk/1"),
    (OWNER_OR_ADMIN, "POST /api/v3/vm/{vm}/snapshot"),
    (OWNER_OR_ADMIN, "POST /api/v3/vm/{new_vm}/snapshot/{vm_snapshot}"),
    (OWNER_OR_ADMIN, "DELETE /api/v3/vm/{new_vm}/snapshot/{vm_snapshot}"),
    (ENROLLED, "POST /api/v3/ondemandvm", {"stock": 1}),
    (ENROLLED, "POST /api/v3/ondemandvm/stock"),
    (ENROLLED, "GET /api/v3/ondemandvm/{order}"),
    (OWNER_OR_ADMIN, "DELETE /api/v3/ondemandvm/{new_order}"),
    (ENROLLED, "GET /api/v3/status"),
    (ENROLLED, "GET /api/v3/poolstat?pool=stock"),
    (ENROLLED, "GET /api/v3/totalrunning"),
    (ENROLLED, "GET /api/v3/summary"),
    (ENROLLED, "GET /api/v3/summary/boot"),
    (ENROLLED, "GET /api/v3/summary/boot/count"),
    (ENROLLED, "GET /api/v3/config"),
    (ADMIN, "POST /api/v3/config/poolsize", {"stock": 2}),
    (ADMIN, "DELETE /api/v3/config/poolsize/stock"),
    (ADMIN, "DELETE /api/v3/poolsize/stock"),
    (ADMIN, "POST /api/v3/config/pooltemplate", {"stock": "host"}),
    (ADMIN, "DELETE /api/v3/config/pooltemplate/stock"),
    (ADMIN, "DELETE /api/v3/pooltemplate/stock"),
    (ADMIN, "POST /api/v3/poolreset", {"stock": 1}),
    (NO_ONE, "ANY /api/more"),
    # OneFlow, and its node templates
    (EACH_THEIR_OWN, f"GET {V1}/templates"),
    (ENROLLED, f"POST {V1}/templates", {"name": "made"}),
    (OWNER_OR_ADMIN, f"GET {V1}/templates/{{node_template}}"),
    (OWNER_OR_ADMIN, f"POST {V1}/templates/{{node_template}}", {"start_script": "{new_name}"}),
    (ADMIN, f"POST {V1}/templates/0", {"attributes": {"BY": "{new_name}"}}),
    (OWNER_OR_ADMIN, f"DELETE {V1}/templates/{{new_node_template}}"),
    (EACH_THEIR_OWN, "GET /service_template"),
    (ENROLLED, "POST /service_template", SERVICE),
    (OWNER_OR_ADMIN, "GET /service_template/{template}"),
    (OWNER_OR_ADMIN, "PUT /service_template/{new_template}", {**SERVICE, "name": SECRET}),
    (OWNER_OR_ADMIN, "POST /service_template/{template}/action", action("instantiate")),
    (OWNER_OR_ADMIN, "POST /service_template/{template}/action", action("clone", name="copy")),
    (OWNER_OR_ADMIN, "POST /service_template/{template}/action", action("chmod", octet="600")),
    (OWNER_OR_ADMIN, "DELETE /service_template/{new_template}"),
    (EACH_THEIR_OWN, "GET /service"),
    (OWNER_OR_ADMIN, "GET /service/{service}"),
    (OWNER_OR_ADMIN, "PUT /service/{service}", {"append": True, "template": '{"description":""}'}),
    (OWNER_OR_ADMIN, "POST /service/{service}/action", action("chmod", octet="600")),
    (OWNER_OR_ADMIN, "POST /service/{new_service}/action", action("recover", delete=True)),
    (OWNER_OR_ADMIN, "POST /service/{new_service}/scale", {"role_name": "web", "cardinality": 0}),
    (OWNER_OR_ADMIN, "PUT /service/{new_service}/role/web", {"cardinality": 0}),
    (OWNER_OR_ADMIN, "POST /service/{new_service}/role_action", action("add_role", role=role("b"))),
    (OWNER_OR_ADMIN, "POST /service/{service}/role/web/action", action("snapshot-create")),
    (OWNER_OR_ADMIN, "GET /service/{service}/sched_action"),
    (OWNER_OR_ADMIN, "DELETE /service/{new_service}/sched_action/{batch}"),
    (OWNER_OR_ADMIN, "DELETE /service/{new_service}/role/web/sched_action/{batch}"),
    (OWNER_OR_ADMIN, "DELETE /service/{new_service}"),
    (ENROLLED, "POST /service_pool/purge_done"),
]
POOLER_PREFIXES = ["/api/v3", "/api/v2", "/api/v1", "", "/api/v3/api/v1"]

ENDPOINTS = {
    "cm": ["/protogeni/xmlrpc/cm", "/protogeni/xmlrpc/cm/2.0"],
    "sa": ["/protogeni/xmlrpc/sa", "/protogeni/xmlrpc/project/any/sa"],
    "ch": ["/protogeni/xmlrpc/ch"],
    "am2": [f"{AM}/2.0", AM, "/", "/RPC2"],
    "am3": [f"{AM}/3.0"],
    "fed": FEDERATION_PATHS,
}
ALL = "{credentials}"
SELF = {"credential": "{self_credential}"}
IN_GENI_3 = {"geni_rspec_version": GENI_3}
NEW_SLICE = {"fields": {"SLICE_NAME": "{new_name}"}}
DESCRIBED = {"fields": {"SLICE_DESCRIPTION": "{new_name}"}}
JOINED = {"members_to_add": [{"SLICE_MEMBER": "{guest}"}]}
NEW_KEY = {"fields": {"KEY_MEMBER": "{owner}", "KEY_PUBLIC": "{new_key}"}}
REPORTED = {"fields": {"SLIVER_INFO_URN": "{lab_node}"}}
OF_LAB = {"match": {"SLIVER_INFO_SLICE_URN": "{lab}"}}


def on(slice_urn, **members):
    return {"slice_urn": slice_urn, "credentials": ALL, **members}


CALLS = [
    (TRUSTED, "cm GetVersion"),
    (TRUSTED, "cm DiscoverResources", {"credentials": ALL}),
    (OWNER, "cm Resolve", {"urn": "{lab}", "credentials": ALL}),
    (OWNER, "cm Resolve", {"urn": "{lab_node}", "credentials": ALL}),
    (OWNER, "cm Resolve", {"urn": "{ticket_urn}", "credentials": ALL}),
    (OWNER, "cm GetSliver", on("{lab}")),
    (OWNER, "cm SliverStatus", on("{lab}")),
    (OWNER, "cm WaitForStatus", on("{lab}", status="ready")),
    (OWNER, "cm RenewSlice", on("{lab}", valid_until="{tomorrow}")),
    (OWNER, "cm BindToSlice", on("{lab}", keys=["{new_key}"])),
    (OWNER, "cm CreateSliver", on("{empty}", rspec=RSPEC)),
    (OWNER, "cm GetTicket", on("{empty}", rspec=RSPEC)),
    (OWNER, "cm UpdateTicket", on("{empty}", ticket="{ticket}", rspec=RSPEC)),
    (OWNER, "cm RedeemTicket", on("{empty}", ticket="{ticket}")),
    (OWNER, "cm ReleaseTicket", on("{empty}", ticket="{ticket}")),
    (OWNER, "cm StartSliver", on("{lab}")),
    (OWNER, "cm StopSliver", {"sliver_urns": ["{sliver}"], "credentials": ALL}),
    (OWNER, "cm RestartSliver", on("{running}")),
    (OWNER, "cm UpdateSliver", {"sliver_urn": "{sliver}", "credentials": ALL, "rspec": RSPEC}),
    (OWNER, "cm DeleteSliver", {"sliver_urn": "{sliver}", "credentials": ALL}),
    (OWNER, "cm DeleteSlice", on("{allocated}")),
    (OVERSEERS, "cm Shutdown", on("{allocated}")),
    (CLEARINGHOUSE, "cm ListUsage", {"credentials": ALL}),
    (CLEARINGHOUSE, "cm ListHistory", {"credentials": ALL}),
    # Enrolled users may look each other up, and each other's slices' names and members.
    (TRUSTED, "sa GetVersion"),
    (ENROLLED_OR_CLEARINGHOUSE, "sa GetCredential"),
    (OWNER, "sa GetCredential", {**SELF, "urn": "{lab}"}),
    (ENROLLED, "sa Register", {**SELF, "hrn": "{new_name}"}),
    (ENROLLED, "sa Resolve", {**SELF, "urn": "{lab}"}),
    (ENROLLED, "sa Resolve", {**SELF, "urn": "{owner}"}),
    (ENROLLED, "sa GetKeys", {**SELF, "member_urn": "{owner}"}),
    (OWNER, "sa RenewSlice", {"credential": "{lab_credential}", "expiration": "{next_month}"}),
    (OWNER, "sa BindToSlice", {"credential": "{lab_credential}", "urn": "{guest}"}),
    (OWNER, "sa Shutdown", {"credential": "{spare_credential}", "urn": "{allocated}"}),
    (OWNER, "sa Remove", {**SELF, "hrn": "{expired}"}),
    (TRUSTED, "ch GetVersion"),
    (TRUSTED, "ch WhoAmI"),
    (ENROLLED_OR_CLEARINGHOUSE, "ch GetCredential"),
    (ENROLLED, "ch List", {**SELF, "type": "users"}),
    (TRUSTED, "ch ListComponents", SELF),
    (TRUSTED, "am2 GetVersion"),
    (TRUSTED, "am2 ListResources", ALL, IN_GENI_3),
    (OWNER, "am2 ListResources", ALL, {**IN_GENI_3, "geni_slice_urn": "{lab}"}),
    (OWNER, "am2 CreateSliver", "{empty}", ALL, RSPEC, []),
    (OWNER, "am2 SliverStatus", "{lab}", ALL),
    (OWNER, "am2 RenewSliver", "{lab}", ALL, "{tomorrow}"),
    (OWNER, "am2 DeleteSliver", "{running}", ALL),
    (OVERSEERS, "am2 Shutdown", "{allocated}", ALL),
    (TRUSTED, "am3 GetVersion"),
    (TRUSTED, "am3 ListResources", ALL, IN_GENI_3),
    (OWNER, "am3 Allocate", "{empty}", ALL, RSPEC),
    (OWNER, "am3 Provision", ["{allocated}"], ALL),
    (OWNER, "am3 Cancel", ["{allocated}"], ALL),
    (OWNER, "am3 Update", ["{running}"], ALL, RSPEC),
    (OWNER, "am3 Describe", ["{lab}"], ALL, IN_GENI_3),
    (OWNER, "am3 Status", ["{lab_node}"], ALL),
    (OWNER, "am3 Renew", ["{lab_sliver}"], ALL, "{tomorrow}"),
    (OWNER, "am3 PerformOperationalAction", ["{running}"], ALL, "geni_stop"),
    (OWNER, "am3 Delete", ["{allocated}"], ALL),
    (OVERSEERS, "am3 Shutdown", "{allocated}", ALL),
    (TRUSTED, "fed get_version"),
    (TRUSTED, "fed get_trust_roots"),
    (TRUSTED, "fed lookup SERVICE", ALL),
    (TRUSTED, "fed lookup_aggregates"),
    (TRUSTED, "fed lookup_authorities_for_urns", ["{lab}"]),
    (TRUSTED, "fed lookup_member_authorities"),
    (TRUSTED, "fed lookup_slice_authorities"),
    (OWNER, "fed get_credentials", "{lab}", ALL),
    (OWNER, "fed get_credentials", "{owner}", ALL),
    (ENROLLED, "fed create SLICE", ALL, NEW_SLICE),
    (ENROLLED, "fed create_slice", ALL, NEW_SLICE),
    (OWNER, "fed update SLICE", "{lab}", ALL, DESCRIBED),
    (OWNER, "fed update_slice", "{lab}", ALL, DESCRIBED),
    (ENROLLED, "fed lookup SLICE", ALL, {"match": {"SLICE_URN": "{lab}"}}),
    (ENROLLED, "fed lookup_slices", ALL),
    (ENROLLED, "fed lookup_members SLICE", "{lab}", ALL),
    (ENROLLED, "fed lookup_slice_members", "{lab}", ALL),
    (ENROLLED, "fed lookup_for_member SLICE", "{owner}", ALL),
    (ENROLLED, "fed lookup_slices_for_member", "{owner}", ALL),
    (OWNER, "fed modify_membership SLICE", "{lab}", ALL, JOINED),
    (OWNER, "fed modify_slice_membership", "{lab}", ALL, JOINED),
    (ENROLLED, "fed lookup MEMBER", ALL),
    (ENROLLED, "fed lookup_public_member_info", ALL),
    (ENROLLED, "fed lookup_identifying_member_info", ALL),
    (ENROLLED, "fed lookup_private_member_info", ALL),
    (ENROLLED, "fed lookup KEY", ALL),
    (ENROLLED, "fed lookup_keys", ALL),
    (OWNER, "fed create KEY", ALL, NEW_KEY),
    (OWNER, "fed delete KEY", "{new_key_id}", ALL),
    (OWNER_OR_ADMIN, "fed lookup SLIVER_INFO", ALL, OF_LAB),
    (OWNER_OR_ADMIN, "fed lookup_sliver_info", ALL, OF_LAB),
    # Reports of slivers are acknowledged, and nothing is kept of them.
    (ENROLLED, "fed create SLIVER_INFO", ALL, REPORTED),
    (ENROLLED, "fed create_sliver_info", ALL, REPORTED),
    (ENROLLED, "fed update SLIVER_INFO", "{lab_node}", ALL),
    (ENROLLED, "fed update_sliver_info", "{lab_node}", ALL),
    (ENROLLED, "fed delete SLIVER_INFO", "{lab_node}", ALL),
    (ENROLLED, "fed delete_sliver_info", "{lab_node}", ALL),
]


@pytest.fixture(scope="module")
def populated():
    with contextlib.closing(Site(SETTINGS)) as site:
        yield PopulatedSite(site.start("--log", "trace", "--log-json"))


@pytest.mark.parametrize("row", ROUTES, ids=lambda row: row[1])
def test_route(populated, row):
    allowed, request, *body = row
    verb, path = request.replace("ANY ", "GET ").split()

    def send(caller, path, *body):
        return caller.http(verb, path, *body)

    check(populated, allowed, spellings(path), body, send)


@pytest.mark.parametrize("row", CALLS, ids=lambda row: row[1])
def test_call(populated, row):
    allowed, request, *params = row
    endpoint, method, *kind = request.split()

    def send(caller, path, *params):
        return caller.call(path, method, [*kind, *params])

    check(populated, allowed, ENDPOINTS[endpoint], params, send)


def test_the_table_has_every_route(populated):
    tried = {("POST", path) for paths in ENDPOINTS.values() for path in paths}
    for verb, path in (row[1].replace("SOCKET ", "GET ").split() for row in ROUTES):
        tried |= {(verb, spelt.partition("?")[0]) for spelt in spellings(path)}
    routes = endpoints.routes(populated.site)
    assert routes - {route_of(routes, *request) for request in tried} == set()


@pytest.mark.parametrize("endpoint", ENDPOINTS)
def test_the_table_has_every_call(populated, endpoint):
    tried = {row[1].partition(" ")[2] for row in CALLS if row[1].startswith(f"{endpoint} ")}
    assert endpoints.calls(populated.alice, ENDPOINTS[endpoint][0]) == tried


def test_a_change_would_be_noticed(populated):
    before = last_change(populated)
    populated.send("POST", f"{V1}/tokens", {})
    assert last_change(populated) != before


def test_no_secret_of_a_revoked_user_signs_in(populated):
    """The table signs in by certificate. All routes share the code that takes the others."""
    user = populated.site.user()
    token = user.http("POST", f"{V1}/tokens", {}).json["token"]
    session = user.http("POST", "/console/session", {}).json
    link = user.http("POST", f"{V1}/console/link").json.partition("=")[2]
    ways = [{"auth": secret} for secret in (user.password, token)]
    ways += [{"auth": None, "headers": {"X-AUTH-TOKEN": secret}} for secret in (token, session)]
    assert [user.http("GET", f"{V1}/slices", **way).status for way in ways] == [200] * 4
    populated.site.run("user", "revoke", user.name)
    assert [user.http("GET", f"{V1}/slices", **way).status for way in ways] == [401] * 4
    assert user.http("POST", "/console/session", {"link": link}, auth=None).status in (401, 403)


def check(populated, allowed, paths, arguments, send):
    def attempt(name, placeholders, path):
        caller = populated.callers[name]
        outcome = send(caller, *placeholders.fill([path, *arguments], caller))
        told = [it for it in populated.secrets if it in outcome.text and it not in outcome.asked]
        if outcome.verdict != "allowed" or name not in OVERSEERS + OPERATOR:
            assert not told, f"{name} was told too much: {outcome}"
        elif name == "owner" and allowed == EACH_THEIR_OWN:
            assert told, f"the owner's listing has nothing to hide: {outcome}"
        return outcome

    placeholders = Placeholders(populated)
    placeholders.fill([paths[0], *arguments], populated.callers["owner"])
    before = last_change(populated)
    for name in [name for name in ANYONE if name not in allowed]:
        for path in paths:
            outcome = attempt(name, placeholders, path)
            assert outcome.verdict == "refused", f"{name} at {path}: {outcome}"
    assert last_change(populated) == before
    for name in allowed:
        outcome = attempt(name, placeholders, paths[0])
        assert outcome.verdict == "allowed", f"{name}: {outcome}"
        placeholders = Placeholders(populated)


def last_change(populated):
    """Every write to the store adds to the audit trail. The server's own chores have no id."""
    return next(entry for entry in trail(populated.admin, limit=50) if entry.get("request_id"))


def spellings(path):
    if not path.startswith("/api/v3/"):
        return [path]
    rest, mark, query = path.removeprefix("/api/v3").partition("?")
    return [prefix + rest + end + mark + query for prefix in POOLER_PREFIXES for end in ("", "/")]


def route_of(routes, verb, path):
    """The served route that a request of the table reaches, which is the most literal that fits."""

    def fits(pattern):
        pattern = re.sub(r"\{\w+\}", "[^/]+", re.sub(r"\{\*\w+\}", ".+", pattern))
        return re.fullmatch(pattern, path)

    found = [route for route in routes if route[0] == verb and fits(route[1])]
    assert found, f"the table has {verb} {path}, which is not served"
    return min(found, key=lambda route: route[1].count("{"))
