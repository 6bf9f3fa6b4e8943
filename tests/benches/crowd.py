"""How promptly one slice's Status is answered while another's 1,000 nodes boot."""

import multiprocessing
import statistics
import time
from contextlib import closing

from support import rspecs
from support.geni import AM, granted, labelled
from support.site import Site

from . import Row, duration, timed

NODES, PAUSE, LIMIT = 1000, 0.005, 0.020


def measure():
    with closing(Site(nodes=NODES + 3)) as site:
        site.start()
        small, large = site.user().slice().create(rspecs.lan(3)), site.user().slice()
        rspec = rspecs.lan(NODES)
        seconds = statuses_during(small, lambda: large.create(rspec))
    work = f"Status while {NODES:,} nodes boot"
    yield Row(f"{work}, median of {len(seconds):,}", duration(statistics.median(seconds)))
    p99 = statistics.quantiles(seconds, n=100)[-1]
    yield Row(f"{work}, p99", duration(p99), f"under {duration(LIMIT)}", p99 < LIMIT)


def statuses_during(lab, work):
    """The calls come from another process, as reading a large manifest holds up all of this one."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    caller = context.Process(target=call_until_told, args=(lab, theirs), daemon=True)
    caller.start()
    theirs.close()
    ours.recv()
    work()
    ours.send("stop")
    seconds = ours.recv()
    caller.join()
    return seconds


def call_until_told(lab, parent):
    with lab.user.proxy(f"{AM}/3.0") as proxy:

        def status():
            granted(proxy.Status([lab.urn], [labelled(lab.credential)], {}))

        status()
        parent.send("connected")
        seconds = []
        while not parent.poll():
            seconds.append(timed(status))
            time.sleep(PAUSE)
    parent.send(seconds)
