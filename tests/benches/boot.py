"""Starting and removing nodes, beside Mininet where Debian's package is installed.

Each run is the site's only slice, so it includes making and removing what all nodes share.
"""

import json
import os
import statistics
import subprocess
import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from support import rspecs
from support.leftovers import Footprint
from support.site import Site

from . import Row, duration, timed, under

RUNS, LARGE_RUNS = 5, 3
SYSTEM_PYTHON = "/usr/bin/python3"


@dataclass
class Lan:
    """What one LAN took: seconds up and down, and KiB for an idle node."""

    up: float
    down: float
    kib: float


def measure():
    with closing(Site(nodes=1000)) as site:
        user = site.start().user()
        seconds = [first_login(user.slice()) for _ in range(RUNS)]
        yield under("3 nodes, from the call to a finished `ssh true`", seconds, 0.25)

        absent = why_no_mininet()
        runs = [(lan(user.slice(), 100), absent or mininet(100)) for _ in range(RUNS)]
        ours = median([run[0] for run in runs])
        peer = None if absent else median([run[1] for run in runs])
        work = "100 nodes on a LAN, from the call to a ping from the first to the last by `ssh`"
        yield against_mininet(work, ours.up, peer and peer.up, absent)
        work = "Taking those down, until nothing is left"
        yield against_mininet(work, ours.down, peer and peer.down, absent)
        figure = f"{ours.kib / 1024:.2f} MiB"
        figure += f" (Mininet {peer.kib / 1024:.2f} MiB)" if peer else ""
        yield Row("An idle node, proportional set size", figure, "under 1 MiB", ours.kib < 1024)

        large = median([lan(user.slice(), 1000) for _ in range(LARGE_RUNS)])
        for work, many, few in [
            ("1,000 nodes on a LAN, to the same ping", large.up, ours.up),
            ("Taking 1,000 nodes down", large.down, ours.down),
        ]:
            figure = f"{duration(many)}, {many / few:.1f} times that of 100"
            yield Row(work, figure, "at most 12 times", many <= 12 * few)


def first_login(lab):
    seconds = timed(lambda: lab.create(rspecs.lan(3)).ssh("n1", "true"))
    lab.delete()
    return seconds


def lan(lab, count):
    rspec = rspecs.lan(count)

    def start():
        [last] = lab.create(rspec).manifest.addresses(f"n{count}")
        lab.ssh("n1", f"ping -c1 -W5 {last}")

    up = timed(start)
    footprint = Footprint(lab.user.site, lab.manifest)
    kib = sum(map(proportional_kib, footprint.processes)) / count
    down = timed(lab.delete)
    assert not footprint.left(), "the call returned before all was gone"
    # The kernel frees namespaces later, which is not to count against the next run.
    time.sleep(count / 500)
    return Lan(up, down, kib)


def proportional_kib(process):
    lines = process.read("smaps_rollup").splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith("Pss:"))


def why_no_mininet():
    if os.geteuid() != 0:
        return "Mininet needs root"
    has = [SYSTEM_PYTHON, "-c", "import mininet"]
    if not Path(SYSTEM_PYTHON).exists() or subprocess.run(has, capture_output=True).returncode:
        return "Mininet is not installed"
    return None


def mininet(count):
    """In namespaces of its own, so that it has no route out and leaves nothing behind."""
    script = Path(__file__).with_name("_mininet.py")
    command = ["unshare", "--net", "--mount", SYSTEM_PYTHON, script, str(count)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    time.sleep(count / 500)
    return Lan(**json.loads(done.stdout))


def median(lans):
    figures = zip(*(vars(one).values() for one in lans), strict=True)
    return Lan(*map(statistics.median, figures))


def against_mininet(work, ours, theirs, absent):
    if absent:
        return Row(work, duration(ours), f"a third of Mininet's time, not compared: {absent}")
    target = f"a third of Mininet's {duration(theirs)}"
    return Row(work, duration(ours), target, ours <= theirs / 3)
