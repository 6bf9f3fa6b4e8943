"""vmpooler's checkout, on disk before its reply, while the pool refills; and its look-up."""

import os
import statistics
import tempfile
import time
from contextlib import closing
from functools import partial

from support.site import Site

from . import Row, _peers, cpu_each, duration, timed, under
from ._vmpooler import PACE, Vmpooler

STOCK, CHECKOUTS, PEER_CHECKOUTS = 100, 500, 100
CHECKOUT_BYTES = 3200
# What the real vmpooler answers, for a run that is given no peer.
THEIR_LOOKUPS = 560


def measure():
    theirs = THEIR_LOOKUPS
    if _peers.options.vmpooler:
        theirs = yield from measure_peer(_peers.options)
    settings = {"pools.default.size": STOCK}
    with (
        closing(Site(settings, nodes=STOCK + CHECKOUTS + 40)) as site,
        closing(Vmpooler.of(site.start().user())) as server,
    ):
        seconds = []
        # In rounds, so that the pool is never empty where it refills slowly.
        while len(seconds) < CHECKOUTS:
            server.wait_for(STOCK)
            names, more = server.check_out(STOCK)
            seconds += more
        yield under("vmpooler checkout, median", seconds, 0.0015)
        yield under("vmpooler checkout, p99", [p99(seconds)], 0.005)
        server.wait_for(STOCK)
        syncs = bare_syncs(site.data)
        figure = f"{duration(statistics.median(syncs))}, and {duration(p99(syncs))}"
        yield Row("One `fdatasync` at the same pace, nothing else running: median, and p99", figure)
        rate, target = server.lookups_a_second(names[0]), 15 * theirs
        work = "vmpooler `GET /vm/HOST`, one connection"
        yield Row(work, f"{rate:,.0f} a second", f"{target:,.0f}", rate >= target)
        lookups = [partial(server.call, "GET", f"/vm/{names[0]}")] * 10_000
        yield Row("The same: server CPU", duration(cpu_each(site.server.pid, lookups)))


def bare_syncs(folder):
    """The lower bound for a change: a synced write of a checkout's size, over existing blocks."""
    record, seconds = b"x" * CHECKOUT_BYTES, []
    with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
        file.write(bytes(CHECKOUT_BYTES * CHECKOUTS))
        os.fsync(file.fileno())
        file.seek(0)
        for _ in range(CHECKOUTS):
            seconds.append(timed(lambda: (file.write(record), os.fdatasync(file.fileno()))))
            time.sleep(PACE)
    return seconds


def measure_peer(options):
    """Returns its rate of look-ups."""
    token = os.environ.get("VMPOOLER_TOKEN")
    with closing(Vmpooler(options.vmpooler, options.pool, token)) as server:
        count = min(server.ready(), PEER_CHECKOUTS)
        assert count >= 2, (
            f"the pool {options.pool} has too few VMs ready: name another with --pool"
        )
        names, seconds = server.check_out(count)
        try:
            rate = server.lookups_a_second(names[0])
        finally:
            server.give_back(names)
    yield Row("The other vmpooler's checkout, median", duration(statistics.median(seconds)))
    yield Row("The other vmpooler's checkout, p99", duration(p99(seconds)))
    yield Row("The other vmpooler's `GET /vm/HOST`", f"{rate:,.0f} a second")
    return rate


def p99(seconds):
    return statistics.quantiles(seconds, n=100, method="inclusive")[-1]
