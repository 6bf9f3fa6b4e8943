"""For the permission tests: a site where one user owns one of everything, and its callers.

A request names objects as `{placeholders}`. The attributes of `PopulatedSite` are permanent. Those
of `Placeholders` are made when a request first names them, so the request may delete them.
"""

import base64
import itertools
import re
import uuid
from functools import cached_property

from . import eventually, oneflow, rspecs, volumes
from .callers import Caller
from .cm import get_ticket, resolve
from .federation import Federation, in_seconds
from .geni import Geni, granted
from .papi import add_package, draft
from .user import User, value

# Part of the name of each private object, so that a leak in a reply can be found.
SECRET = "hushhush"
SETTINGS = {"pools.stock.size": 1, "vmpooler.anonymous_reads": False, "leases.min_seconds": 1}
V1 = "/tessera/v1"
_numbers = itertools.count(1)


class PopulatedSite:
    def __init__(self, site):
        self.site, self.federation = site, Federation(site.home)
        site.run("trust", "add", self.federation.root.certificate)
        self.alice, self.admin = site.user("alice"), site.user("boss", "--admin")
        self.guest = _urn(site.user("guest"))
        self.owner, self.owner_uuid = _urn(self.alice), volumes.owner_of(self.alice)
        self._make_slices()
        self._make_the_rest()
        self.callers = self._make_callers()
        self.secrets = [SECRET, self.token, self.volume.export.rpartition("/")[2]]

    def send(self, verb, path, body=None, *, by="owner"):
        reply = {"owner": self.alice, "admin": self.admin}[by].http(verb, path, body)
        assert reply.status < 300, reply.body
        return reply.json if reply.body else None

    def _make_slices(self):
        pair = rspecs.request(["a", SECRET], {"ab": ["a", SECRET]})
        self.slices = {name: self.alice.slice(name) for name in ["lab", "spare"]}
        lab = self.slices["lab"].create(pair)
        self.lab, self.lab_sliver = lab.urn, resolve(lab)["sliver_urn"]
        self.lab_node = lab.manifest.sliver("a")

    def _make_the_rest(self):
        self.token = self.send("POST", f"{V1}/tokens", {"label": SECRET})["token"]
        self.volume = volumes.Volume(self.alice, name=SECRET)
        self.package = add_package(self.admin, name=SECRET, owner_uuids=[self.owner_uuid])["uuid"]
        self.flow = oneflow.Flow(self.alice)
        made = Placeholders(self)
        self.node_template, self.template = made.new_node_template, made.new_template
        self.service, self.vm, self.order = made.new_service, made.new_vm, made.new_order
        self.reservation = made.new_reservation

    def _make_callers(self):
        """The revoked user had every right: an administrator, and a member of both slices."""
        site = self.site
        bob, revoked = site.user("bob"), site.user("revoked", "--admin")
        namesake = self.federation.user(site, "alice")
        site.run("clearinghouse", "--out", site.home / "ch")
        clearinghouse = User(site, "ch", site.home / "ch")

        def signed_in(user, **credentials):
            session = user.http("POST", "/console/session", {}).json
            return Caller.of(
                user, credentials={"self": user.credential, **credentials}, session=session
            )

        def join(lab):
            value(self.alice.sa.BindToSlice(credential=lab.credential, urn=_urn(revoked)))
            return value(revoked.sa.GetCredential(credential=revoked.credential, urn=lab.urn))

        alike = {f"their {name}": self.federation.slice(namesake, name) for name in self.slices}
        alike = {name: lab.credential for name, lab in alike.items()}
        callers = {
            "nobody": Caller.of(bob, certificate=False),
            "other": signed_in(bob, theirs=bob.slice().credential),
            "namesake": Caller.of(namesake, credentials={"self": namesake.credential, **alike}),
            "revoked": signed_in(revoked, **{name: join(lab) for name, lab in self.slices.items()}),
            "owner": signed_in(self.alice),
            "admin": signed_in(self.admin),
            "clearinghouse": Caller.of(
                clearinghouse, credentials={"self": value(clearinghouse.ch.GetCredential())}
            ),
            "operator": Caller.operator(site),
        }
        site.run("user", "revoke", revoked.name)
        return callers


class Placeholders:
    """The objects that one request acts on."""

    def __init__(self, populated):
        self.populated, self.send = populated, populated.send

    def fill(self, form, caller):
        """`form` with its placeholders replaced. One that is a whole string keeps its type."""
        if isinstance(form, dict):
            return dict(self.fill(list(form.items()), caller))
        if isinstance(form, list | tuple):
            return [self.fill(item, caller) for item in form]
        if not isinstance(form, str):
            return form
        if whole := re.fullmatch(r"\{(\w+)\}", form):
            return self._find(whole[1], caller)
        return re.sub(r"\{(\w+)\}", lambda name: str(self._find(name[1], caller)), form)

    def _find(self, name, caller):
        """Credentials are not secret, so a caller who lacks one presents the owner's."""
        owners = {name: lab.credential for name, lab in self.populated.slices.items()}
        held = {"self": self.populated.alice.credential, **owners, **caller.credentials}
        shown = {f"{name}_credential": document for name, document in held.items()}
        shown["credentials"] = list(held.values())
        if name in shown:
            return shown[name]
        return getattr(self if hasattr(Placeholders, name) else self.populated, name)

    @property
    def tomorrow(self):
        return in_seconds(86400)

    @property
    def next_month(self):
        return in_seconds(30 * 86400)

    @property
    def volume(self):
        return self.populated.volume.uuid

    @cached_property
    def new_name(self):
        return f"n{next(_numbers)}"

    @cached_property
    def new_uuid(self):
        return str(uuid.uuid4())

    # The slice `spare`, in each state. All but the ticket and the sliver give its URN.

    @cached_property
    def _spare(self):
        lab = self.populated.slices["spare"]
        self.send("POST", f"{V1}/slices/spare/shutdown", {"clear": True}, by="admin")
        lab.call("DeleteSlice")
        return lab

    @cached_property
    def empty(self):
        return self._spare.urn

    @cached_property
    def ticket(self):
        return get_ticket(self._spare, rspecs.request([SECRET]))

    @cached_property
    def ticket_urn(self):
        return self.ticket and resolve(self._spare)["ticket_urn"]

    @cached_property
    def allocated(self):
        granted(Geni(self._spare).v3("Allocate", rspecs.request([SECRET])))
        return self._spare.urn

    @cached_property
    def running(self):
        return self._spare.create(rspecs.request(["a"])).urn

    @cached_property
    def sliver(self):
        return self.running and resolve(self._spare)["sliver_urn"]

    @cached_property
    def expired(self):
        alice, name = self.populated.alice, self.new_name
        named = {"credential": alice.credential, "type": "Slice", "hrn": name}
        eventually(lambda: not alice.sa.Register(**named, expiration=in_seconds(2))["code"], name)
        eventually(lambda: alice.sa.Resolve(**named)["code"], f"{name} to expire")
        return name

    @cached_property
    def snapshot(self):
        return self._snapshot(f"{V1}/slices/{self.running.rpartition('+')[2]}", "a")

    # Users, and what they sign in with.

    @cached_property
    def new_user(self):
        return self.send("POST", f"{V1}/users", {"name": self.new_name}, by="admin")["user"]["name"]

    @cached_property
    def new_token(self):
        return self.send("POST", f"{V1}/tokens", {})["token"]

    @cached_property
    def new_token_id(self):
        return self.send("POST", f"{V1}/tokens", {})["id"]

    @cached_property
    def new_key(self):
        blob = b"\0\0\0\x0bssh-ed25519\0\0\0\x20" + uuid.uuid4().hex.encode()
        return "ssh-ed25519 " + base64.b64encode(blob).decode()

    @cached_property
    def new_key_id(self):
        with self.populated.alice.proxy("/federation/2") as proxy:
            made = proxy.create("KEY", [], {"fields": {"KEY_PUBLIC": self.new_key}})
        return value(made)["KEY_ID"]

    @cached_property
    def _federation(self):
        return Federation(self.populated.site.home)

    @cached_property
    def new_root(self):
        return {"base64": base64.b64encode(self._federation.root.pem.encode()).decode()}

    @cached_property
    def trusted_root(self):
        self.send("POST", f"{V1}/trust", self.new_root, by="admin")
        return self._federation.name

    @property
    def credential_file(self):
        return {"base64": base64.b64encode(self.populated.alice.credential.encode()).decode()}

    # Images, packages and volumes.

    @cached_property
    def staged(self):
        """What `tessera image import` leaves for the server."""
        library = self.populated.site.data / "images"
        (library / f".{self.new_uuid}" / "files" / "root").mkdir(parents=True)
        return {"name": self.new_name, "staged": self.new_uuid, "source": "nothing"}

    @cached_property
    def new_image(self):
        self.send("POST", f"{V1}/images", self.staged, by="admin")
        return self.new_name

    @cached_property
    def package_draft(self):
        return draft()

    @cached_property
    def new_package(self):
        return add_package(self.populated.admin)["uuid"]

    @cached_property
    def new_volume(self):
        return volumes.Volume(self.populated.alice).uuid

    @cached_property
    def claim(self):
        owner, machine = self.populated.owner_uuid, self.new_uuid
        return {"owner_uuid": owner, "volume_name": SECRET, "vm_uuid": machine, "job_uuid": machine}

    @cached_property
    def new_reservation(self):
        return self.send("POST", "/volumereservations", self.claim)["uuid"]

    # Pools and services.

    @cached_property
    def stocked(self):
        eventually(lambda: self.send("GET", "/status")["pools"]["stock"]["ready"], "stock")
        return "stock"

    @cached_property
    def new_vm(self):
        return self.send("POST", f"/vm/{self.stocked}")["stock"]["hostname"].partition(".")[0]

    @cached_property
    def vm_snapshot(self):
        path = f"{V1}/slices/{self.new_vm}"
        return self._snapshot(path, self.send("GET", path)["nodes"][0]["id"])

    @cached_property
    def new_order(self):
        return self.send("POST", "/ondemandvm/stock")["request_id"]

    @cached_property
    def new_node_template(self):
        return self.send("POST", f"{V1}/templates", {"name": SECRET})["id"]

    @cached_property
    def new_template(self):
        return self.populated.flow.template(oneflow.role("web"), name=SECRET).rpartition("/")[2]

    @cached_property
    def new_service(self):
        template = f"/service_template/{self.populated.template}"
        return self.populated.flow.instantiate(template).wait(oneflow.RUNNING).id

    @cached_property
    def batch(self):
        path = f"/service/{self.new_service}"
        self.send("POST", f"{path}/scale", {"role_name": "web", "cardinality": 2})
        oneflow.Service(self.populated.flow, self.new_service).wait(oneflow.RUNNING, web=2)
        self.send("POST", f"{path}/role/web/action", oneflow.action("reboot", period=3600))
        return self.send("GET", f"{path}/sched_action")["sched_actions"][0]["id"]

    def _snapshot(self, slice_path, node):
        name = self.send("POST", f"{slice_path}/nodes/{node}/snapshots", {"name": "kept"})["name"]
        listing = f"{slice_path}/snapshots"
        eventually(lambda: self.send("GET", listing)[0]["status"] == "ready", "a snapshot")
        return name


def _urn(user):
    return f"urn:publicid:IDN+localhost+user+{user.name}"
