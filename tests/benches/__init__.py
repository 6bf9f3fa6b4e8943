"""Benchmarks: a module for each subject, whose `measure()` yields rows of one table."""

import http.client
import json
import statistics
import time
from contextlib import closing, contextmanager
from dataclasses import dataclass


@dataclass
class Row:
    work: str
    figure: str
    target: str = ""
    met: bool | None = None


@contextmanager
def json_connection(user):
    """Yields a function that makes JSON calls with a token, all on one connection."""
    token = user.http("POST", "/tessera/v1/tokens", {}).json["token"]
    context = user.tls(certificate=False)
    with closing(http.client.HTTPSConnection("localhost", user.site.port, context=context)) as link:

        def call(method, path, body=None):
            link.request(method, path, body and json.dumps(body), {"X-AUTH-TOKEN": token})
            reply = link.getresponse()
            text = reply.read()
            assert reply.status < 300, text
            return text

        yield call


def timed(work):
    """How many seconds `work()` takes."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def under(work, seconds, limit):
    """A row for the median of some timings, against a limit in seconds."""
    median = statistics.median(seconds)
    return Row(work, duration(median), f"under {duration(limit)}", median < limit)


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.1 else f"{seconds * 1000:.3g} ms"


def cpu_seconds(pid):
    """All that a process has used, by the kernel's clock for it, which counts nanoseconds."""
    return time.clock_gettime(~pid << 3 | 2)


def cpu_each(pid, works):
    """The CPU time that a process spends on each of some pieces of work, on average."""
    before = cpu_seconds(pid)
    for work in works:
        work()
    return (cpu_seconds(pid) - before) / len(works)
