"""Filtered listings from VOLAPI among 10,000 real volumes, on one open connection."""

import json
import uuid
from contextlib import closing
from urllib.parse import urlencode

from support import eventually
from support.site import Site
from support.volumes import NETWORK

from . import Row, duration, json_connection, timed, under

COUNT = 10_000
OWNERS = [str(uuid.uuid4()) for _ in range(100)]
PREDICATE = {"and": [{"ge": ["size", 1024]}, {"eq": ["owner_uuid", OWNERS[0]]}]}
SEARCHES = {
    "owner": {"owner_uuid": OWNERS[0], "state": "ready"},
    "a wildcard": {"name": "*-42-*"},
    "a predicate": {"predicate": json.dumps(PREDICATE)},
}


def measure():
    with closing(Site()) as site:
        admin = site.start().user(None, "--admin")
        with json_connection(admin) as call:
            yield Row(f"Making {COUNT:,} volumes, to ready", duration(timed(lambda: fill(call))))
            for work, query in SEARCHES.items():
                yield row(call, work, f"/volumes?{urlencode(query)}")
        site.stop()
        yield Row(f"Starting the server with {COUNT:,} volumes", duration(timed(site.start)))


def fill(call):
    for number in range(COUNT):
        series, owner = divmod(number, len(OWNERS))
        new = {"owner_uuid": OWNERS[owner], "name": f"run-{series}-data", "networks": [NETWORK]}
        call("POST", "/volumes", new)
    eventually(lambda: call("GET", "/volumes?state=creating") == b"[]", "the volumes", seconds=600)


def row(call, work, path):
    assert len(json.loads(call("GET", path))) == 100
    seconds = [timed(lambda: call("GET", path)) for _ in range(50)]
    return under(f"100 from {COUNT:,} volumes, by {work}", seconds, 0.02)
