"""Nodes through Tessera, against the same launches sent straight to an LXD cluster. It needs root.

The engine is given the very instances that Tessera made, on the same members, all at once. Its
time ends when they are started. Tessera's ends when they can be logged in to.
"""

import os
import shutil
import statistics
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from support import rspecs
from support.drivers import Lxd

from . import Row, duration, timed

NODES, ROUNDS, LIMIT = 30, 5, 1.2
WORK = f"{NODES} nodes on a cluster of three, through Tessera and straight to the engine"
TARGET = f"at most {LIMIT} times"


def measure():
    if os.geteuid() != 0 or not shutil.which("lxd"):
        yield Row(WORK, "NOT RUN: it needs root and LXD", TARGET)
        return
    with closing(Lxd()) as driver, closing(driver.site()) as site:
        user = site.start().user()
        # The first round hands the image to every member, and is not counted.
        _, *rounds = (compare_launches(driver, site, user) for _ in range(ROUNDS + 1))
    ours, theirs = map(statistics.median, zip(*rounds, strict=True))
    figure = f"{duration(ours)} and {duration(theirs)}: {ours / theirs:.2f} times"
    yield Row(WORK, figure, TARGET, ours <= LIMIT * theirs)


def compare_launches(driver, site, user):
    def call(method, path, body=None, query=""):
        driver.engine.call(method, f"{path}?project={site.project}{query}", body)

    def launch(like):
        config = like["config"].items()
        order = {
            "name": f"straight-{like['name']}",
            "source": {"type": "image", "fingerprint": like["config"]["volatile.base_image"]},
            "profiles": [],
            "config": {k: v for k, v in config if not k.startswith(("volatile.", "image."))},
            "devices": like["devices"],
        }
        call("POST", "/instances", order, f"&target={like['location']}")
        call("PUT", f"/instances/{order['name']}/state", {"action": "start"})

    def remove(like):
        path = f"/instances/straight-{like['name']}"
        call("PUT", f"{path}/state", {"action": "stop", "force": True})
        call("DELETE", path)

    lab, request = user.slice(), rspecs.request([f"n{number}" for number in range(NODES)])
    ours = timed(lambda: lab.create(request))
    made = driver.listed(site, "/instances")
    assert len(made) == NODES
    lab.delete()
    with ThreadPoolExecutor(NODES) as threads:
        theirs = timed(lambda: list(threads.map(launch, made)))
        list(threads.map(remove, made))
    return ours, theirs
