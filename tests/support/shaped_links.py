"""Shaped links, and measuring them through real nodes."""

import json
import re
import shlex

from . import rspecs


def shaping(source="*", to="*", **asked):
    """A `property` with any of `capacity`, `latency` and `packet_loss`."""
    attributes = " ".join(f'{name}="{value}"' for name, value in asked.items())
    return f'<property source_id="{source}" dest_id="{to}" {attributes}/>'


def pair(inside=""):
    """Nodes `a` and `b` on the link `ab`."""
    return rspecs.request(["a", "b"], {"ab": ["a", "b"]}, inside={"ab": inside})


def round_trips(lab, node, to, count=3, flags="-i 0.01 -W 10"):
    """The milliseconds that each answered ping took."""
    said = lab.ssh(node, f"ping -n -c {count} {flags} {to}", status=None)
    assert "packets transmitted" in said, said
    return [float(time) for time in re.findall(r"time=([\d.]+) ms", said)]


def throughput(lab, node, to, flags="-t 1"):
    """The Mbit/s of TCP payload that `to` received."""
    listening = "until ss -ltn | grep -q :5201; do sleep 0.02; done"
    gone = "while ss -ltn | grep -q :5201; do sleep 0.02; done"
    lab.ssh(to, f"{gone}; iperf3 -s -1 -D; {listening}")
    report = json.loads(lab.ssh(node, f"iperf3 -J -c {to} {flags}"))
    return report["end"]["sum_received"]["bits_per_second"] / 1e6


def python(lab, node, program, *args, **options):
    """Runs a Python program as a node's root."""
    return lab.ssh(node, shlex.join(["sudo", "python3", "-c", program, *args]), **options)
