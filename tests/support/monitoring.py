"""Reads a site's metrics, audit trail and log."""

import json
import re
from urllib.parse import urlencode


class Metrics:
    """One scrape. Calling it adds up the samples of a name that have the given labels."""

    def __init__(self, admin):
        reply = admin.http("GET", "/metrics")
        assert reply.status == 200, reply.body
        assert reply.headers["Content-Type"].startswith("text/plain; version=0.0.4")
        self.text, self.samples = reply.body.decode(), []
        for line in self.text.splitlines():
            if not line.startswith("#"):
                name, labels, level = re.fullmatch(r"(\w+)(?:\{(.*)\})? (\S+)", line).groups()
                labels = dict(re.findall(r'(\w+)="([^"]*)"', labels or ""))
                self.samples.append((name, labels, float(level)))

    def __call__(self, name, **wanted):
        found = [
            level
            for known, labels, level in self.samples
            if known == f"tessera_{name}" and wanted.items() <= labels.items()
        ]
        assert found, f"no {name} with {wanted} in\n{self.text}"
        return sum(found)


def trail(admin, **query):
    reply = admin.http("GET", f"/tessera/v1/audit?{urlencode(query)}")
    assert reply.status == 200, reply.body
    return reply.json


def logged(site, request_id):
    """The lines about one request, from a server that was started with `--log-json`."""
    lines = map(json.loads, site.log.read_text().splitlines())
    return [line for line in lines if line.get("span", {}).get("request_id") == request_id]
