"""What an authenticated Status of the GENI AM API v3 costs the server."""

import xmlrpc.client
from contextlib import closing
from functools import partial
from xml.etree import ElementTree

from support.geni import labelled
from support.site import Site

from . import Row, _peers, cpu_each, duration, timed, under
from ._allocations import AM3, Client, room_for, status

WARM_CALLS, COLD_CALLS, PEER_CALLS = 5000, 300, 30
# What gcf's reference aggregate takes at best, for a run that is given no peer.
GCF_SECONDS = 0.088
# The client chooses, and the cost differs. OpenSSL offers X25519 first unless it is set otherwise.
KEY_EXCHANGES = {"X25519": "X25519", "P-384": "secp384r1"}


def measure():
    theirs = GCF_SECONDS
    if _peers.options.aggregate:
        theirs = yield from measure_peer(_peers.options)
    with closing(Site(room_for(COLD_CALLS), nodes=COLD_CALLS)) as site:
        client = Client(site.start().user())
        slices = [client.allocate(*client.register()) for _ in range(COLD_CALLS)]
        with client.user.proxy(AM3) as proxy:
            status(proxy, *slices[0])
            seconds = cpu_each(site.server.pid, [partial(status, proxy, *slices[0])] * WARM_CALLS)
        yield row("connection and credential seen before", seconds, theirs / 300)
        for name, curve in KEY_EXCHANGES.items():
            seconds = first_calls(client.user, slices, curve)
            yield row(f"new connection ({name}) and a credential never seen", seconds, theirs / 30)


def first_calls(user, slices, curve):
    """After a restart the server knows no credential, nor the slices' certificates in them."""
    context = user.tls()
    context.set_ecdh_curve(curve)

    def call(named):
        with xmlrpc.client.ServerProxy(user.site.url + AM3, context=context) as proxy:
            status(proxy, *named)

    user.site.stop()
    return cpu_each(user.site.start().server.pid, [partial(call, named) for named in slices])


def row(case, seconds, limit):
    return under(f"Status, {case}: server CPU", [seconds], limit)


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
