"""As `crashes`, with every node and helper process killed along with the server."""

from . import crashes


def measure(seed, scale):
    yield from crashes.run(seed, round(crashes.KILLS * scale), with_nodes=True)
