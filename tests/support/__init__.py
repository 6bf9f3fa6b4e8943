"""What the tests share. None of it shares code with Tessera."""

import os
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "rspec" / "examples"
BINARY = Path(os.environ.get("TESSERA", ROOT / "target" / "debug" / "tessera"))

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="NOT RUN: this test needs root")


def shared(path):
    """A file of the reference material beside the checkout; skips the test where it is absent."""
    found = ROOT.parent / "shared" / path
    if not found.exists():
        pytest.skip(f"NOT RUN: ../shared/{path} is absent")
    return found


def eventually(check, what, seconds=60, pause=0.03):
    """The first true value of `check()`. The timeout is for hangs, and is not a speed target."""
    deadline = time.monotonic() + seconds
    while not (value := check()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(pause)
    return value
