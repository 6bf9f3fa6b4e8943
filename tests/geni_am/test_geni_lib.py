"""geni-lib, as published, with the framework that the experimenters' page gives."""

import re
from datetime import UTC, datetime, timedelta

import pytest
from geni.aggregate.apis import AMAPIv3, SliverStatusError
from geni.rspec import pg

from support import ROOT, eventually
from support.geni import AM, login_of

pytestmark = pytest.mark.filterwarnings("ignore::urllib3.exceptions.InsecureRequestWarning")


@pytest.fixture
def connected(alice, monkeypatch):
    monkeypatch.setenv("no_proxy", "localhost")
    page, module = (ROOT / "docs" / "experimenters.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], module)
    return module["connect"](alice.folder)


def pair():
    request, link = pg.Request(), pg.LAN("lan")
    for number, name in enumerate("ab", 1):
        node = pg.RawPC(name)
        interface = node.addInterface("if0")
        interface.addAddress(pg.IPv4Address(f"10.9.0.{number}", "255.255.255.0"))
        link.addInterface(interface)
        request.addResource(node)
    request.addResource(link)
    return request


def test_an_experiment_from_listing_to_deletion(alice, connected):
    context, aggregate = connected
    assert [node.available for node in aggregate.listresources(context).nodes] == [True]
    urn = context.cf.createSlice(context, "genilib")["SLICE_URN"]
    assert urn in context.cf.listSlices(context)
    assert context.cf.lookupSSHKeys(context, context.userurn) == [alice.ssh_key]

    def status():
        return aggregate.sliverstatus(context, "genilib")

    manifest = aggregate.createsliver(context, "genilib", pair())
    eventually(lambda: status()["geni_status"] == "ready", "the slivers to be ready")
    first, second = manifest.nodes
    [login] = first.logins
    address, _ = second.interfaces[0].address_info
    where = {"hostname": login.hostname, "port": str(login.port), "username": login.username}
    assert address == "10.9.0.2"
    alice.ssh(where, f"ping -c1 -W60 {address}")

    end = datetime.now(UTC).replace(microsecond=0) + timedelta(days=1)
    assert aggregate.renewsliver(context, "genilib", end) is True
    expiries = [status()["geni_expires"], aggregate.listresources(context, "genilib").expiresstr]
    assert set(map(datetime.fromisoformat, expiries)) == {end}

    aggregate.deletesliver(context, "genilib")
    with pytest.raises(SliverStatusError, match="has nothing at this aggregate"):
        status()


def test_its_version_3_calls(site, alice, connected):
    context, aggregate = connected
    urn = context.cf.createSlice(context, "genilib3")["SLICE_URN"]
    where = context, f"{site.url}{AM}/3.0", "genilib3"
    AMAPIv3.allocate(*where, pair().toXMLString())
    AMAPIv3.provision(*where, options={"geni_users": [login_of(alice)]})
    assert len(AMAPIv3.poa(*where, "geni_start")) == 3
    eventually(
        lambda: aggregate.sliverstatus(context, "genilib3")["geni_status"] == "ready", "readiness"
    )
    deleted = AMAPIv3.delete(*where, urn)["value"]
    assert {sliver["geni_allocation_status"] for sliver in deleted} == {"geni_unallocated"}
