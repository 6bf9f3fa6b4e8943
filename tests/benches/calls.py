"""What an authenticated Status of the GENI AM API v3 costs the server."""

import xmlrpc.client
from contextlib import closing
from functools import partial
from xml.etree import ElementTree

from support.geni import labelled
from support.site import Site

from . import Row, _peers, cpu_each, duration, timed
from ._allocations import AM3, Client, room_for, status

WARM_CALLS, COLD_CALLS, PEER_CALLS = 5000, 300, 30
# What gcf's reference aggregate takes at best, for a run that is given no peer.
GCF_SECONDS = 0.088


def measure():
    theirs = GCF_SECONDS
    if _peers.options.aggregate:
        theirs = yield from measure_peer(_peers.options)
    with closing(Site(room_for(COLD_CALLS), nodes=COLD_CALLS)) as site:
        client = Client(site.start().user())
        slices = [client.allocate(*client.register()) for _ in range(COLD_CALLS)]
        # The server then knows none of the credentials, nor the slices' certificates in them.
        site.stop()
        pid = site.start().server.pid

        def on_a_new_connection(named):
            with client.user.proxy(AM3) as proxy:
                status(proxy, *named)

        cold = cpu_each(pid, [partial(on_a_new_connection, named) for named in slices])
        with client.user.proxy(AM3) as proxy:
            status(proxy, *slices[0])
            warm = cpu_each(pid, [partial(status, proxy, *slices[0])] * WARM_CALLS)
    for case, ours, times in [
        ("connection and credential seen before", warm, 300),
        ("new connection and a credential never seen", cold, 30),
    ]:
        target = f"under {duration(theirs / times)}"
        yield Row(f"Status, {case}: server CPU", duration(ours), target, ours < theirs / times)


def measure_peer(options):
    """Returns the CPU time of a call, which can be read only from a peer on this machine."""
    credential = options.credential.read_text()
    urn = ElementTree.fromstring(credential).findtext("credential/target_urn").strip()
    with xmlrpc.client.ServerProxy(options.aggregate, context=_peers.tls()) as proxy:
        calls = [partial(status, proxy, urn, [labelled(credential, version="2")])] * PEER_CALLS
        calls[0]()
        if pid := _peers.process(options.aggregate):
            seconds = cpu_each(pid, calls)
            yield Row("The other aggregate's Status: server CPU", duration(seconds))
            return seconds
        seconds = sum(map(timed, calls)) / len(calls)
        yield Row("The other aggregate's Status: time to the reply", duration(seconds))
        return GCF_SECONDS
