"""The drivers that the driver suite runs against. A test gets one as the fixture `driver`."""

import os
from pathlib import Path

from .cluster import NETWORK, POOL, Cluster, Engine
from .site import Site

HTTPS = {"lxd.certificate": "c.pem", "lxd.key": "k.pem", "lxd.server_certificate": "engine.pem"}


class Local:
    name = "local"

    def site(self, *args, **options):
        return Site(*args, **options)

    def close(self):
        pass


class Lxd:
    """Gives each site a project of its own on a cluster.

    That is `cluster`, or else the one whose folder is in `TESSERA_CLUSTER`, or else a new one.
    """

    name = "lxd"

    def __init__(self, cluster=None):
        kept = os.environ.get("TESSERA_CLUSTER")
        self._built = None if cluster or kept else Cluster()
        self.cluster = cluster or self._built
        home = self.cluster.home if self.cluster else Path(kept)
        self.engine = Engine(home / "m1" / "lxd" / "unix.socket")
        self.members = sorted(self.engine.statuses())

    def site(self, settings=None, *, rootless=False, **options):
        assert not rootless
        site = Site(**options)
        site.project = site.home.name.replace("_", "0")
        ours = {"socket": str(self.engine.socket), "project": site.project}
        ours |= {"pool": POOL, "network": NETWORK}
        site.configure({f"lxd.{key}": value for key, value in ours.items()} | (settings or {}))
        return site

    def listed(self, site, path):
        """What the engine has in the site's project, such as `/instances`."""
        return self.engine.get(f"{path}?project={site.project}&recursion=1")

    def nodes(self, site):
        return [it for it in self.listed(site, "/instances") if it["name"].startswith("node-")]

    def switches(self, site):
        """By member."""
        listed = self.listed(site, "/instances")
        return {it["location"]: it for it in listed if "switch-" in it["name"]}

    def ports(self, site):
        devices = [name for it in self.switches(site).values() for name in it["devices"]]
        return [name for name in devices if name.startswith("port-")]

    def close(self):
        if self._built:
            self._built.close()


DRIVERS = {driver.name: driver for driver in (Local, Lxd)}
