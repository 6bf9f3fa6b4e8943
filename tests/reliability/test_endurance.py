"""The short form of the endurance test, and proof that its check can fail."""

import socket

import pytest

from soak import endurance


def test_cycles_leave_the_server_level(new_site):
    site = new_site(endurance.settings(cycles=120)).start()
    workload = endurance.Workload(site, seed=1)
    samples = [workload.run(20) for _ in range(6)]
    # In so few cycles, memory and the store are still on their way to their working sizes.
    endurance.assert_level(samples, ["descriptors", "records"])

    with socket.socket(socket.AF_UNIX) as leak:
        leak.connect(str(site.data / "control.sock"))
        with pytest.raises(AssertionError, match="descriptors grew"):
            endurance.assert_level([*samples[1:], workload.sample()], ["descriptors"])
