"""An enrolled user, with stock clients: `xmlrpc.client`, `http.client` and `ssh`."""

import base64
import http.client
import itertools
import json
import ssl
import subprocess
import xmlrpc.client
from dataclasses import dataclass
from functools import cached_property

from . import eventually
from .rspecs import Manifest

_numbers = itertools.count(1)


def value(reply):
    """The value of a ProtoGENI reply that must have succeeded."""
    assert reply["code"] == 0, reply
    return reply["value"]


class Service:
    """A ProtoGENI service whose calls take keywords: `cm.Resolve(urn=..., credentials=[...])`."""

    def __init__(self, user, path):
        self._user, self._path = user, path

    def __getattr__(self, method):
        def call(**members):
            with self._user.proxy(self._path) as proxy:
                return getattr(proxy, method)(members)

        return call


@dataclass
class Response:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


class User:
    def __init__(self, site, name, folder):
        self.site, self.name, self.folder = site, name, folder
        self.cm = Service(self, "/protogeni/xmlrpc/cm/2.0")
        self.sa = Service(self, "/protogeni/xmlrpc/sa")
        self.ch = Service(self, "/protogeni/xmlrpc/ch")

    def tls(self, certificate=True):
        context = ssl.create_default_context(cafile=self.folder / "ca.pem")
        if certificate:
            context.load_cert_chain(self.folder / "cert.pem", self.folder / "key.pem")
        return context

    @cached_property
    def context(self):
        return self.tls()

    def proxy(self, path):
        return xmlrpc.client.ServerProxy(self.site.url + path, context=self.context)

    @property
    def password(self):
        return (self.folder / "password").read_text().strip()

    @property
    def ssh_key(self):
        return (self.folder / "id_ed25519.pub").read_text().strip()

    @cached_property
    def credential(self):
        return value(self.sa.GetCredential())

    def http(self, method, path, body=None, *, auth="certificate", headers=None):
        """`auth` is "certificate", None, or a password or token to send with HTTP Basic."""
        headers = dict(headers or {})
        if auth not in ("certificate", None):
            basic = base64.b64encode(f"{self.name}:{auth}".encode()).decode()
            headers["Authorization"] = f"Basic {basic}"
        if body is not None and not isinstance(body, bytes):
            body = json.dumps(body).encode()
            headers.setdefault("Content-Type", "application/json")
        context = self.context if auth == "certificate" else self.tls(certificate=False)
        connection = http.client.HTTPSConnection("localhost", self.site.port, context=context)
        try:
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            return Response(response.status, response.headers, response.read())
        finally:
            connection.close()

    def slice(self, name=None, **members):
        """Registers a slice."""
        name = name or f"s{next(_numbers)}"
        named = {"credential": self.credential, "type": "Slice", "hrn": name}
        credential = value(self.sa.Register(**named, **members))
        return Slice(self, name, value(self.sa.Resolve(**named))["urn"], credential)

    def ssh_options(self):
        options = {
            "IdentityFile": self.folder / "id_ed25519",
            "IdentitiesOnly": "yes",
            "UserKnownHostsFile": self.folder / "known_hosts",
            "BatchMode": "yes",
        }
        return ["-F", "/dev/null", *(f"-o{key}={value}" for key, value in options.items())]

    def ssh_command(self, login, *flags):
        """`login` holds the attributes of a manifest's `login` element."""
        where = ["-p", login["port"], f"{login['username']}@{login['hostname']}"]
        return ["ssh", *self.ssh_options(), *flags, *where]

    def ssh(self, login, command, *, status=0, input=""):
        argv = [*self.ssh_command(login), command]
        done = subprocess.run(argv, capture_output=True, text=True, input=input, timeout=200)
        assert status in (None, done.returncode), f"{command}: {done.stdout}{done.stderr}"
        return done


@dataclass
class Slice:
    user: User
    name: str
    urn: str
    credential: str
    manifest: Manifest = None

    def call(self, method, **members):
        """A Component Manager call on this slice; returns the whole reply."""
        members = {"slice_urn": self.urn, "credentials": [self.credential], **members}
        return getattr(self.user.cm, method)(**members)

    @property
    def keys(self):
        return [{"type": "ssh", "key": self.user.ssh_key}]

    def create(self, rspec, **members):
        """Creates a sliver with the user's key on it, and waits until it is ready."""
        members["rspec"] = rspec
        if "keys" not in members:
            members["keys"] = self.keys
        self.manifest = Manifest(value(self.call("CreateSliver", **members))[1])
        self.wait("ready")
        return self

    def status(self):
        return value(self.call("SliverStatus"))

    def wait(self, wanted):
        def reached():
            status = value(self.call("WaitForStatus", status=wanted, timeout=5000))
            assert status["status"] != "failed" or wanted == "failed", status["error"]
            return status["status"] == wanted and status

        return eventually(reached, f"{self.name} to be {wanted}", seconds=180)

    def ssh(self, node, command, **options):
        """Runs a command in a node; returns what it printed, stripped."""
        login = self.manifest.login(node, self.user.name)
        return self.user.ssh(login, command, **options).stdout.strip()

    def delete(self):
        value(self.call("DeleteSlice", blocking=True))
