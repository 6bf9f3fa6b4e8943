"""The GENI Aggregate Manager API, with the stock `xmlrpc.client`."""

from . import eventually
from .rspecs import Manifest

AM = "/protogeni/xmlrpc/am"
GENI_3 = {"type": "GENI", "version": "3"}


def granted(reply):
    """The value of a reply that must have succeeded."""
    assert reply["code"]["geni_code"] == 0, reply
    return reply["value"]


def refused(reply, code, reason):
    """Asserts a failure's code, and that its first line has `reason` in it."""
    assert reply["code"]["geni_code"] == code, reply
    assert reason in reply["output"].splitlines()[0], reply["output"]
    return reply


def labelled(credential, kind="geni_sfa", version="3"):
    return {"geni_type": kind, "geni_version": version, "geni_value": credential}


def login_of(user, urn=None):
    """An entry of `users` or `geni_users`."""
    urn = urn or f"urn:publicid:IDN+localhost+user+{user.name}"
    return {"urn": urn, "keys": [user.ssh_key + "\n"]}


def call(user, version, method, *params):
    with user.proxy(f"{AM}/{version}.0") as proxy:
        return getattr(proxy, method)(*params)


def list_resources(user, credentials=None, version=3, **options):
    credentials = [user.credential] if credentials is None else credentials
    options = {"geni_rspec_version": GENI_3, **options}
    return call(user, version, "ListResources", credentials, options)


def by_name(slivers, member):
    """One member of each sliver struct, by the name of its node or link."""
    return {sliver["geni_client_id"]: sliver.get(member) for sliver in slivers}


class Geni:
    """Calls on one slice, which return the whole reply. Keywords are options."""

    def __init__(self, slice_):
        self.slice, self.user = slice_, slice_.user

    def v2(self, method, *params, **options):
        return call(self.user, 2, method, self.slice.urn, [self.slice.credential], *params, options)

    def v3(self, method, *params, on=None, **options):
        """`on` lists slivers, by name or URN, in place of the slice."""
        urns = [
            self.slice.manifest.sliver(n) if ":" not in n else n for n in on or [self.slice.urn]
        ]
        subject = self.slice.urn if method in ("Allocate", "Shutdown") else urns
        options = {"geni_rspec_version": GENI_3, **options}
        credentials = [labelled(self.slice.credential)]
        return call(self.user, 3, method, subject, credentials, *params, options)

    def act(self, action, **options):
        return self.v3("PerformOperationalAction", action, **options)

    def allocate(self, rspec, **options):
        allocated = granted(self.v3("Allocate", rspec, **options))
        self.describe()
        return allocated

    def start(self, rspec):
        """Takes a request all the way to ready, with the user's key on it."""
        self.allocate(rspec)
        granted(self.v3("Provision", geni_users=[login_of(self.user)]))
        granted(self.act("geni_start"))
        self.wait("geni_ready")
        self.describe()
        return self

    def describe(self):
        self.slice.manifest = Manifest(granted(self.v3("Describe"))["geni_rspec"])
        return self.slice.manifest

    def states(self, member="geni_operational_status", **options):
        return by_name(granted(self.v3("Status", **options))["geni_slivers"], member)

    def wait(self, state, **options):
        eventually(lambda: set(self.states(**options).values()) == {state}, state, seconds=180)
