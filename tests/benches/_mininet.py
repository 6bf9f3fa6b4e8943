"""Times one LAN in Mininet, and prints the figures as JSON.

Run by the system's Python, which has Debian's package, inside network and mount namespaces that
`boot.py` makes for it. The switch is a Linux bridge, and there is no controller.
"""

import json
import sys
import time
from pathlib import Path

from mininet.net import Mininet
from mininet.node import Switch
from mininet.topo import SingleSwitchTopo


class Bridge(Switch):
    """Mininet's own `LinuxBridge` needs `brctl`, which its package does not bring."""

    def start(self, _controllers):
        self.cmd(f"ip link add {self} up type bridge")
        for port in self.intfNames():
            if port != "lo":
                self.cmd(f"ip link set {port} master {self}")

    def stop(self, deleteIntfs=True):
        self.cmd(f"ip link delete {self}")
        super().stop(deleteIntfs)


def proportional_kib(pid):
    lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("Pss:"))


def main(count):
    # Mininet would otherwise raise limits of the whole machine.
    Mininet.inited = True
    start = time.perf_counter()
    net = Mininet(SingleSwitchTopo(count), switch=Bridge, controller=None)
    try:
        net.start()
        said = net.hosts[0].cmd(f"ping -c1 -W5 {net.hosts[-1].IP()}")
        up = time.perf_counter() - start
        assert " 1 received" in said, said
        kib = sum(proportional_kib(host.pid) for host in net.hosts) / count
    finally:
        start = time.perf_counter()
        net.stop()
    print(json.dumps({"up": up, "down": time.perf_counter() - start, "kib": kib}))


if __name__ == "__main__":
    main(int(sys.argv[1]))
