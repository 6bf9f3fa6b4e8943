"""Capacity, latency and loss as real nodes measure them, and what the relay can carry."""

import math
import statistics
from contextlib import closing

from support.shaped_links import pair, round_trips, throughput
from support.site import Site

from . import Row

SETTLED = "-t 4 -O 2"
PINGS = 3000


def measure():
    with closing(Site()) as site:
        lab = site.start().user().slice().create(pair())

        def shape(capacity=0, latency=0, loss=0):
            figures = ["--capacity", f"{capacity}mbit", "--latency", latency, "--loss", loss]
            site.run("link", lab.name, "ab", *figures)

        for mbit, latency in [(1, 0), (1, 20), (10, 20), (100, 0), (200, 0), (200, 20)]:
            shape(mbit, latency)
            # On a slow link, a few seconds hold too few frames to even out a retransmission.
            got = throughput(lab, "a", "b", "-t 10" if mbit < 10 else SETTLED)
            work = f"TCP over {mbit} Mbit/s with a round trip of {2 * latency} ms"
            yield Row(work, f"{got:.3g} Mbit/s", "within 10%", abs(got - mbit) <= mbit / 10)

        for latency in [0.5, 5, 50]:
            shape(latency=latency)
            got, asked = statistics.median(round_trips(lab, "a", "b", 30)), 2 * latency
            met = abs(got - asked) <= max(1, asked / 20)
            yield Row(f"A round trip of {asked:g} ms", f"{got:.4g} ms", "within 1 ms or 5%", met)

        for loss in [0.01, 0.1]:
            shape(loss=loss)
            got = 1 - len(round_trips(lab, "a", "b", PINGS, "-i 0.002 -W 1")) / PINGS
            asked = 1 - (1 - loss) ** 2
            met = abs(got - asked) <= 3 * math.sqrt(asked * (1 - asked) / PINGS)
            target = f"{asked:.2%}, within 3 standard errors"
            yield Row(f"Pings lost with a loss of {loss:.0%} each way", f"{got:.2%}", target, met)

        shape(latency=1)
        ceiling = throughput(lab, "a", "b", SETTLED)
        yield Row("The relay's ceiling: TCP with a round trip of 2 ms", f"{ceiling:.0f} Mbit/s")
