"""Whether calls take longer with 10,000 slices in the store than with 10."""

import statistics
from contextlib import closing
from functools import partial

from support.rspecs import SINGLE
from support.site import Site
from support.user import value

from . import Row, duration, timed
from ._allocations import Client, room_for, status
from ._vmpooler import Vmpooler

FEW, MANY, STOCK, RUNS = 10, 10_000, 20, 100
# What two runs on the same store can differ by.
NOISE = 1.25


def measure():
    # A node that is not started does not listen on its port.
    settings = {"pools.default.size": STOCK, "gateway.ports": [40_000, 52_000]}
    with closing(Site(room_for(MANY + 1000) | settings)) as site:
        client = Client(site.start().user())
        held = [client.allocate(*client.register()) for _ in range(FEW)]
        few = medians(client, held[0])
        for _ in range(MANY - FEW):
            client.allocate(*client.register())
        for work, seconds in medians(client, held[0]).items():
            yield Row(
                f"{work} with {MANY:,} slices, and with {FEW}",
                f"{duration(seconds)}, and {duration(few[work])}",
                f"at most {NOISE} times",
                seconds <= NOISE * few[work],
            )


def medians(client, named):
    with closing(Vmpooler.of(client.user)) as pooler:
        pooler.wait_for(STOCK)
        statuses = [timed(partial(status, client.am, *named)) for _ in range(10 * RUNS)]
        with client.user.proxy("/protogeni/xmlrpc/cm/2.0") as cm:
            creates = [create(cm, *client.register()) for _ in range(RUNS)]
        checkouts = []
        for _ in range(RUNS // 10):
            pooler.wait_for(STOCK)
            names, seconds = pooler.check_out(10)
            pooler.give_back(names)
            checkouts += seconds
    times = {"Status": statuses, "CreateSliver": creates, "Checkout": checkouts}
    return {work: statistics.median(seconds) for work, seconds in times.items()}


def create(cm, urn, credentials):
    on = {"slice_urn": urn, "credentials": [credentials[0]["geni_value"]]}
    seconds = timed(lambda: value(cm.CreateSliver({**on, "rspec": SINGLE})))
    value(cm.DeleteSlice({**on, "blocking": True}))
    return seconds
