"""No reply to a change leaves before the `fdatasync` that covers it, which no kill can show.

A change is written with its audit entry, which has the request's id. So the id finds the change
among the server's writes, whatever the API. Each sync is delayed, so an early reply would show.
"""

from contextlib import closing

from support.site import Site
from support.tracing import traced

from ._actors import LARGE
from ._trial import Trial

CALLS = 2000
WRITES = "write,writev,pwrite64,pwritev,sendto,sendmsg"
OPTIONS = [f"-etrace={WRITES},fdatasync", "-einject=fdatasync:delay_enter=5000", "-s2000000"]


def measure(seed, scale):
    with closing(Site(Trial.SETTINGS)) as site:
        calls, exchanges = record(Trial(site.start(), seed), round(CALLS * scale))
    sizes = check(calls, exchanges)
    yield "Replies to changes, each after its sync", len(sizes)
    yield f"Of those, changes of over {LARGE:,} bytes", sum(size > LARGE for size in sizes)


def record(trial, count):
    """The system calls during so many of the actors' steps, and their acknowledged changes."""
    # From here on, all that the server sends on a connection is replies.
    for actor in trial.actors:
        actor.acknowledged.clear()
        actor.client.json("GET", "/ping")
    with traced(trial.site, *OPTIONS) as calls, trial.load(count):
        pass
    return calls, trial.acknowledged


def check(calls, exchanges):
    """Returns the size of each change, in bytes."""
    journal = [call for call in calls if "/store/journal" in call.file]
    syncs = [call for call in journal if call.name == "fdatasync" and call.result == 0]
    sockets = [call for call in calls if call.file.startswith("TCP")]
    sizes = []
    for exchange in exchanges:
        peer = f":{exchange.own_port}]"
        reply = next(it for it in sockets if it.time > exchange.sent and it.file.endswith(peer))
        writes = [call for call in journal if exchange.request_id in call.text]
        assert writes, f"{exchange} was acknowledged and never written"
        for write in writes:
            covers = (it for it in syncs if it.file == write.file and write.ended < it.began)
            assert any(it.ended < reply.began for it in covers), f"{exchange} was not synced"
        sizes.append(max(write.result for write in writes))
    return sizes
