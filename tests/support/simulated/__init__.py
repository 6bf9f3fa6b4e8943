"""A simulated LXD cluster, for what needs many members or quick faults. Its nodes run nothing.

No packet moves in it, and it has no logins. It also stands in for the kinds of pool that need a
kernel module, with the rules in the sources of LXD and Incus. `support.cluster` builds a real one.
"""

from contextlib import closing, contextmanager

from ..site import Site
from .engine import Engine


@contextmanager
def simulated_site(members, settings=None, **options):
    """Yields a site that is not yet started, and its engine. `members` maps names to MiB."""
    with closing(Engine(members, **options)) as engine:
        ours = {"lxd.socket": str(engine.socket)}
        with closing(Site(ours | (settings or {}))) as site:
            yield site, engine
