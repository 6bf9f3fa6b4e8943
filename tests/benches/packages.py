"""A filtered page from PAPI among 10,000 packages, on one open connection."""

import json
import uuid
from contextlib import closing

from support.papi import draft, search_path
from support.site import Site

from . import json_connection, timed, under

COUNT = 10_000
SEARCHES = {
    "a wildcard": {"name": "size-1*", "active": "true"},
    "an LDAP filter": {"filter": "(&(name=size-*)(max_physical_memory>=1024)(!(fss=*)))"},
    "a sort of them all": {"active": "true", "sort": "name", "order": "DESC"},
}


def measure():
    with closing(Site()) as site:
        admin = site.start().user(None, "--admin")
        with json_connection(admin) as call:
            for number in range(COUNT):
                call("POST", "/packages", package(number))
            for work, query in SEARCHES.items():
                yield row(call, work, search_path(limit=100, **query))


def package(number):
    memory = 128 << number % 6
    return draft(
        name=f"size-{number * 7919 % COUNT}",
        max_physical_memory=memory,
        max_swap=2 * memory,
        owner_uuids=[str(uuid.uuid4())] * (number % 2),
    )


def row(call, work, path):
    assert len(json.loads(call("GET", path))) == 100
    seconds = [timed(lambda: call("GET", path)) for _ in range(50)]
    return under(f"A page of 100 from {COUNT:,} packages, by {work}", seconds, 0.02)
