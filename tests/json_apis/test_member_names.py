"""The members of Tessera's own JSON API keep their released names. More may be added."""

import pytest

from support.shaped_links import pair, shaping

USAGE = "slices nodes links memory_mib storage_mib"
SHAPING = "capacity_kbit latency_us loss"

# For each route, the members of each object in its reply. A list stands for its first item.
RELEASED = {
    "site": {
        "": "authority aggregate hostname url local_url root host_key jump_port domain slice_days"
        " is_admin notices"
    },
    "slices": {
        "": "name urn owner status expires egress nodes links",
        "nodes": "id status booted services services_running error machine port hostname"
        " interfaces",
        "nodes.interfaces": "id device address",
        "links": "id members down shaping",
        "links.shaping": "node interface outbound inbound",
        "links.shaping.outbound": SHAPING,
        "links.shaping.inbound": SHAPING,
    },
    "slices/lab/snapshots": {"": "node name created status error"},
    "slices/lab/nodes/a/usage": {"": "cpu_seconds memory_bytes received_bytes sent_bytes"},
    "audit": {"": "serial at request_id actor on_behalf_of from api call slice changes"},
    "capacity": {
        "limits": "nodes links memory_mib storage_mib",
        "held": USAGE,
        "history": "serial at peak held",
        "history.peak": USAGE,
    },
    "cluster": {
        "": "outage machines",
        "machines": "name status reason architecture cores memory_mib exclusive held limits",
        "machines.held": "nodes memory_mib",
    },
    "examples": {"": "name summary base64"},
    "images": {"": "name urn default os version source base created"},
    "templates": {"": "id name owner group mode image package start_script attributes"},
    "tickets": {"": "serial slice holder issued outcome ended"},
    "tokens": {"": "id user label created last_used"},
    "users": {"": "name urn uuid number admin groups certificate_expires revoked"},
}


@pytest.fixture(scope="module")
def admin(driver):
    site = driver.site()
    try:
        user = site.start().user("mira", "--admin")
        user.slice("lab").create(pair(shaping(capacity=1000)))
        for path in ("tokens", "slices/lab/nodes/a/snapshots"):
            assert user.http("POST", f"/tessera/v1/{path}", {}).status == 200
        yield user
    finally:
        site.close()


def first(found):
    return found[0] if isinstance(found, list) else found


@pytest.mark.parametrize("route", RELEASED)
def test_a_reply_has_its_released_members(admin, route):
    reply = first(admin.http("GET", f"/tessera/v1/{route}").json)
    for path, members in RELEASED[route].items():
        found = reply
        for member in filter(None, path.split(".")):
            found = first(found[member])
        assert set(members.split()) <= found.keys(), path
