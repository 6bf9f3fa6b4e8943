"""A site's records as of one moment, and a check that they are consistent.

The check recomputes the ledger and the indexes from the slices and volumes. They must equal the
stored ones at every moment, so a difference means that a transaction was applied only in part.
"""

import json
from collections import Counter, defaultdict
from dataclasses import dataclass

from .client import ask_as_operator


@dataclass
class Sliver:
    slice: dict
    record: dict

    @property
    def id(self):
        return self.record["id"]

    @property
    def node(self):
        return self.record["terms"]["part"].get("node")

    @property
    def name(self):
        return self.node["spec"]["name"] if self.node else self.link["name"]

    @property
    def link(self):
        return self.record["terms"]["part"].get("link")

    @property
    def held(self):
        return self.record["tenure"].get("held")

    @property
    def boot(self):
        """The boot number that the sliver should be running, or None if it should not run."""
        is_started = self.held and self.held["power"] != "stopped"
        return self.held["power"]["started"]["boot"] if is_started else None

    @property
    def is_wanted(self):
        """Whether redeeming the slice's ticket would keep this sliver."""
        change = self.held and self.held["change"]
        return not change or change["next"] is not None

    @property
    def interfaces(self):
        change = (self.held or {}).get("change") or {}
        sides = [self.node, (change.get("next") or {"part": {}})["part"].get("node")]
        return {interface["id"] for node in sides if node for interface in node["interfaces"]}


class Records:
    """`records["volume"]` is that table, by key."""

    def __init__(self, site):
        self.tables = defaultdict(dict)
        for record in json.loads(ask_as_operator(site, "/tessera/v1/records")):
            self.tables[record["table"]][record["key"]] = record["value"]

    def __getitem__(self, table):
        return self.tables[table]

    def slivers(self, slice_name=None):
        return [
            Sliver(slice_, record)
            for slice_ in self["slice"].values()
            if slice_name in (None, slice_["urn"].rpartition("+")[2])
            for record in slice_["slivers"]
        ]

    def held(self, resource):
        return self["ledger"].get("site", {"held": {}})["held"].get(resource, 0)

    def assert_consistent(self):
        for what, (stored, derived) in self._comparisons().items():
            stored, derived = Counter(stored), Counter(derived)
            extra, missing = dict(stored - derived), dict(derived - stored)
            assert not extra and not missing, f"{what} has {extra} too many, and lacks {missing}"

    def _comparisons(self):
        slivers, slices, volumes = self.slivers(), self["slice"].values(), self["volume"].values()
        nodes = [it for it in slivers if it.node]
        live_vms = [vm for vm in self["vm"].values() if "destroyed" not in vm["state"]]
        return {
            "the ledger": (self._ledger(), self._holdings()),
            "the machines' ledger": (
                {name: it["held"]["nodes"] for name, it in self["member-ledger"].items()},
                [it.node["component"] for it in nodes],
            ),
            "the index of slices' owners": (
                [(it["owner"], it["slice"]) for it in self["slice-owner"].values()],
                [(it["owner"], it["id"]) for it in slices if it["owner"] != it["urn"]],
            ),
            "the ledger of registrations": (
                {
                    it["scope"]["creator"].lower(): it["held"]["slices"]
                    for scope, it in self["ledger"].items()
                    if scope.startswith("creator ")
                },
                [it["creator"].lower() for it in self["registration"].values()],
            ),
            "the index of ports": (
                [(it["port"], it["slice"]) for it in self["port"].values()],
                [(it.node["port"], it.slice["id"]) for it in nodes],
            ),
            "the index of slivers": (
                [(it["sliver"], it["slice"]) for it in self["sliver"].values()],
                [(id_, it.slice["id"]) for it in slivers for id_ in {it.id, *it.interfaces}]
                + [(it["top"], it["id"]) for it in slices if it["top"]],
            ),
            "the index of slices' names": (
                [(it["urn"], it["slice"]) for it in self["slice-name"].values()],
                [(it["urn"], it["id"]) for it in slices],
            ),
            "the queue of deadlines": (
                [it["due"]["slice"] for it in self["deadline"].values() if "slice" in it["due"]],
                [it["id"] for it in slices if not (it["shutdown"] or {}).get("imposed")],
            ),
            "the index of volumes' names": (
                [(it["name"], it["volume"]) for it in self["volume-name"].values()],
                [(it["name"], it["uuid"]) for it in volumes],
            ),
            "the list of volumes' mounts": (
                [(it["uuid"], at["node"]) for it in volumes for at in it["references"]["mounted"]],
                [
                    (disk["volume"]["uuid"], it.id)
                    for it in nodes
                    for disk in it.node["disks"]
                    if disk.get("volume", {}).get("uuid") in self["volume"]
                ],
            ),
            "the pools' queue": (
                [it["vm"] for it in self["vm-queue"].values() if it["queue"] != "completed"],
                [vm["name"] for vm in live_vms],
            ),
            "the list of pools' VMs": (
                [vm["slice"] for vm in live_vms],
                [it.slice["id"] for it in nodes if it.name in self["vm"]],
            ),
        }

    def _ledger(self):
        return {
            (scope, resource): balance["held"][resource]
            for scope, balance in self["ledger"].items()
            for resource in ("slices", "nodes", "links", "memory_mib", "storage_mib")
            if scope == "site" or scope.startswith("user ")
        }

    def _holdings(self):
        holdings = Counter()

        def charge(owner, **usage):
            scopes = ["site", f"user {owner.lower()}"] if "+user+" in owner else ["site"]
            holdings.update({(at, kind): count for at in scopes for kind, count in usage.items()})

        for slice_ in self["slice"].values():
            charge(slice_["owner"], slices=int(bool(slice_["slivers"])))
        for it in self.slivers():
            if it.node:
                scratch = sum(
                    disk.get("scratch", {}).get("size_mib", 0) for disk in it.node["disks"]
                )
                memory = it.node["size"]["memory_mib"]
                charge(it.slice["owner"], nodes=1, memory_mib=memory, storage_mib=scratch)
            else:
                charge(it.slice["owner"], links=1)
        for volume in self["volume"].values():
            charge(volume["user"] or "", storage_mib=volume["size_mib"])
        return holdings
