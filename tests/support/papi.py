"""Packages, made through PAPI."""

import uuid
from urllib.parse import quote, urlencode

REQUIRED = {
    "version": "1.0.0",
    "active": True,
    "cpu_cap": 100,
    "max_lwps": 1000,
    "max_physical_memory": 128,
    "max_swap": 256,
    "quota": 1024,
    "zfs_io_priority": 10,
}


def draft(**attributes):
    """A valid package with a name of its own."""
    return {"name": f"p{uuid.uuid4().hex[:12]}", **REQUIRED, **attributes}


def add_package(admin, **attributes):
    reply = admin.http("POST", "/packages", draft(**attributes))
    assert reply.status == 201, reply.body
    return reply.json


def search_path(**query):
    return "/packages?" + urlencode(query, doseq=True, quote_via=quote)


def uuid_of(user):
    return next(it["uuid"] for it in user.site.json("user", "ls") if it["name"] == user.name)
