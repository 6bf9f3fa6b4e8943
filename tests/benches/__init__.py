"""Benchmarks: a module for each subject, whose `measure()` yields rows of one table."""

import statistics
import time
from dataclasses import dataclass


@dataclass
class Row:
    work: str
    figure: str
    target: str = ""
    met: bool | None = None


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
