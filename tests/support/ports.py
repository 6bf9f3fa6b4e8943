"""Loopback ports for a test's site, which no other test on the machine is given meanwhile."""

import socket

BLOCK = 150
# Clear of Tessera's defaults and of the kernel's ephemeral ports.
BLOCKS = [*range(13000, 21900, BLOCK), *range(26000, 32500, BLOCK)]


class Ports:
    """Consecutive ports, held by abstract sockets that end with the process."""

    def __init__(self, count):
        for first in BLOCKS:
            wanted = range(first, first + count, BLOCK)
            self._claims = []
            if all(block in BLOCKS and self._claim(block) for block in wanted):
                self.first, self.last = first, wanted[-1] + BLOCK - 1
                return
            self.release()
        raise RuntimeError(f"no {count} ports are left for another test site")

    def _claim(self, block):
        claim = socket.socket(socket.AF_UNIX)
        self._claims.append(claim)
        try:
            claim.bind(f"\0tessera-test-ports-{block}")
        except OSError:
            return False
        return True

    def release(self):
        for claim in self._claims:
            claim.close()
