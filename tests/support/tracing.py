"""A running server's system calls, as strace sees them."""

import contextlib
import re
import subprocess
from dataclasses import dataclass

from . import eventually

STARTED = re.compile(r"(\d+) +([\d.]+) (\w+)\(\d+<(.*?)>[,) ]")
RESUMED = re.compile(r"(\d+) +[\d.]+ <\.\.\. \w+ resumed>")


@dataclass
class Call:
    """A call on a descriptor. `began` and `ended` are places in the order of all events."""

    name: str
    file: str
    text: str
    time: float
    began: int
    ended: float = float("inf")
    result: int = -1


@contextlib.contextmanager
def traced(site, *options):
    """Follows the server's threads during the block, and then fills the list that it yields."""
    output, said, calls = site.home / "trace", site.home / "strace.log", []
    command = ["strace", "-f", "-b", "execve", "-ttt", "-yy", "-o", output, *options]
    with said.open("w") as log:
        tracer = subprocess.Popen([*command, "-p", str(site.server.pid)], stderr=log)
    try:
        eventually(lambda: "attached" in said.read_text() or tracer.poll() is not None, "strace")
        assert tracer.poll() is None, said.read_text()
        yield calls
    finally:
        tracer.terminate()
        tracer.wait()
    with output.open(errors="replace") as lines:
        calls += _parse(lines)


def _parse(lines):
    under_way = {}
    for place, line in enumerate(lines):
        if found := STARTED.match(line):
            thread, time, name, file = found.groups()
            under_way[thread] = Call(name, file, line, float(time), place)
            yield under_way[thread]
        elif not (found := RESUMED.match(line)):
            continue
        result = re.search(r"\) += (-?\d+)[^\"]*$", line[-200:])
        if result and (call := under_way.pop(found[1], None)):
            call.ended, call.result = place, int(result[1])
