"""Volumes through VOLAPI, and their files through `libnfs-utils`."""

import subprocess
import uuid
from urllib.parse import urlencode

from . import eventually
from .user import value

NETWORK = str(uuid.uuid4())


def mount(name, path, readonly=False):
    """The RSpec element that mounts a volume."""
    return (
        f'<volume xmlns="urn:tessera:rspec:1" name="{name}" mountpoint="{path}"'
        f' readonly="{str(readonly).lower()}"/>'
    )


def blockstore(path, size, name="b"):
    return (
        '<blockstore xmlns="http://www.protogeni.net/resources/rspec/ext/emulab/1"'
        f' name="{name}" class="local" mountpoint="{path}" size="{size}"/>'
    )


def owner_of(user):
    found = user.sa.Resolve(credential=user.credential, type="User", hrn=user.name)
    return value(found)["uuid"]


def create(user, **members):
    """The reply to creating a volume, by default the user's own."""
    owner = members.get("owner_uuid") or owner_of(user)
    return user.http("POST", "/volumes", {"owner_uuid": owner, "networks": [NETWORK], **members})


def listed(user, **query):
    reply = user.http("GET", f"/volumes?{urlencode(query)}")
    assert reply.status == 200, reply.body
    return reply.json


class Volume:
    """A new volume, once it is ready."""

    def __init__(self, user, **members):
        reply = create(user, **members)
        assert reply.status == 201, reply.body
        self.user, self.path = user, f"/volumes/{reply.json['uuid']}"
        made = eventually(lambda: (it := self.read())["state"] != "creating" and it, "a volume")
        assert made["state"] == "ready", made
        self.uuid, self.name, self.owner = made["uuid"], made["name"], made["owner_uuid"]
        self.export = "/" + made.get("filesystem_path", "").partition("/")[2]

    def read(self):
        return self.user.http("GET", self.path).json

    def references(self):
        return self.user.http("GET", f"{self.path}/references").json

    def delete(self, force=False):
        reply = self.user.http("DELETE", f"{self.path}?force={str(force).lower()}")
        assert reply.status == 204, reply.body
        eventually(lambda: self.user.http("GET", self.path).status == 404, "a volume to go")

    def url(self, name=""):
        port = self.user.site.nfs_port
        return f"nfs://127.0.0.1{self.export}/{name}?nfsport={port}&mountport={port}"

    def cat(self, name):
        done = libnfs("nfs-cat", self.url(name))
        assert done.returncode == 0, done
        return done.stdout

    def put(self, name, data):
        """Returns whether the file was written."""
        source = self.user.folder / "upload"
        source.write_bytes(data)
        return libnfs("nfs-cp", source, self.url(name)).returncode == 0


def libnfs(*command):
    return subprocess.run(command, capture_output=True, timeout=120)
