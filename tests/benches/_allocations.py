"""Slices that hold a node which is never started, made and read on one open connection."""

import itertools
import time

from support.geni import AM, granted, labelled
from support.rspecs import SINGLE
from support.user import value

AM3 = f"{AM}/3.0"
_numbers = itertools.count(1)


def room_for(count):
    """Settings under which one user can keep so many of them for an hour."""
    return {
        "capacity.nodes": count,
        "capacity.overcommit": 1000,
        "limits.nodes_per_user": count,
        "limits.slices_per_user": count,
        "leases.ticket_seconds": 3600,
    }


class Client:
    def __init__(self, user):
        self.user, self.sa, self.am = user, user.proxy("/protogeni/xmlrpc/sa"), user.proxy(AM3)

    def register(self):
        """The first two arguments of a call on a new slice: its URN, and its credentials."""
        name = f"b{next(_numbers)}"
        named = {"credential": self.user.credential, "type": "Slice", "hrn": name}
        credential = value(self.sa.Register(named))
        return f"urn:publicid:IDN+localhost+slice+{name}", [labelled(credential)]

    def allocate(self, urn, credentials):
        hour = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() + 3500))
        granted(self.am.Allocate(urn, credentials, SINGLE, {"geni_end_time": hour}))
        return urn, credentials


def status(proxy, urn, credentials):
    assert granted(proxy.Status([urn], credentials, {}))["geni_slivers"]
