"""Making root file systems and OCI images, and a registry on loopback that serves them."""

import gzip
import hashlib
import http.server
import io
import json
import platform
import re
import subprocess
import tarfile
import threading
from functools import cache
from pathlib import Path

from .rspecs import request

ARCHITECTURE = {"x86_64": "amd64", "aarch64": "arm64"}[platform.machine()]
INDEX = "application/vnd.oci.image.index.v1+json"
MANIFEST = "application/vnd.oci.image.manifest.v1+json"


def on_images(**images):
    """A request for nodes of these names, on these images."""
    element = '<sliver_type name="default-vm"><disk_image name="{}"/></sliver_type>'
    inside = {node: element.format(image) for node, image in images.items() if image}
    return request(list(images), inside=inside)


def entry(name, data=b"", **fields):
    info = tarfile.TarInfo(name)
    info.size, info.mode = len(data), 0o755
    for field, value in fields.items():
        setattr(info, field, value)
    return info, data


def link(name, target, kind=tarfile.SYMTYPE):
    return entry(name, type=kind, linkname=str(target))


def folder(name, **fields):
    return entry(name, type=tarfile.DIRTYPE, **fields)


def tar(entries):
    out = io.BytesIO()
    with tarfile.open(fileobj=out, mode="w") as archive:
        for info, data in entries:
            archive.addfile(info, io.BytesIO(data))
    return out.getvalue()


@cache
def busybox():
    """The entries of a root file system with this machine's busybox, and whatever it loads."""
    loaded = subprocess.run(["ldd", "/bin/busybox"], capture_output=True, text=True).stdout
    files = ["/bin/busybox", *re.findall(r"/\S+", loaded)]
    commands = ["sh", "cat", "ls", "stat", "id", "test", "rm"]
    return (
        *(entry(path.lstrip("/"), Path(path).read_bytes()) for path in files),
        *(link(f"bin/{command}", "/bin/busybox") for command in commands),
        entry("etc/os-release", b'ID=busy\nVERSION_ID="1.0"\n'),
        folder("tmp", mode=0o1777),
    )


def digest(data):
    return "sha256:" + hashlib.sha256(data).hexdigest()


class Oci:
    """An image for this machine, listed in an index after one for another."""

    def __init__(self, *layers, architecture=ARCHITECTURE):
        self.blobs = {}
        self.layers = [tar(layer) for layer in layers]
        manifests = [self._manifest([tar([])], "s390x"), self._manifest(self.layers, architecture)]
        self.index = self._add({"mediaType": INDEX, "manifests": manifests}, INDEX)

    def _add(self, data, kind):
        data = (
            data if isinstance(data, bytes) else json.dumps({"schemaVersion": 2, **data}).encode()
        )
        self.blobs[digest(data)] = data
        return {"mediaType": kind, "digest": digest(data), "size": len(data)}

    def _manifest(self, layers, architecture):
        where = {"os": "linux", "architecture": architecture}
        rootfs = {"type": "layers", "diff_ids": [digest(layer) for layer in layers]}
        config = self._add({**where, "rootfs": rootfs}, "application/vnd.oci.image.config.v1+json")
        kind = "application/vnd.oci.image.layer.v1.tar+gzip"
        packed = [self._add(gzip.compress(layer, 1), kind) for layer in layers]
        self.config, self.last_layer = config["digest"], packed[-1]["digest"]
        manifest = {"mediaType": MANIFEST, "config": config, "layers": packed}
        return {**self._add(manifest, MANIFEST), "platform": where}

    def archive(self):
        index = json.dumps({"schemaVersion": 2, "manifests": [self.index]}).encode()
        blobs = [entry("blobs/" + key.replace(":", "/"), data) for key, data in self.blobs.items()]
        marker = entry("oci-layout", b'{"imageLayoutVersion": "1.0.0"}')
        return tar([*blobs, entry("index.json", index), marker])

    def docker_archive(self):
        layers = {f"{number}/layer.tar": data for number, data in enumerate(self.layers)}
        manifest = json.dumps([{"Config": "config.json", "Layers": list(layers)}]).encode()
        files = {**layers, "config.json": self.blobs[self.config], "manifest.json": manifest}
        return tar(entry(name, data) for name, data in files.items())


class StandIn(http.server.ThreadingHTTPServer):
    """A server on loopback that answers GET with `answer(path, headers)`, and records requests.

    An answer is a status, headers and a body. Those in `failures` are given first, once each.
    """

    def __init__(self, answer):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.answer, self.failures, self.requests = answer, [], []
        self.host = f"127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def server_close(self):
        self.shutdown()
        super().server_close()


class _Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        server, request = self.server, (self.path, self.headers)
        server.requests.append(request)
        answer = server.failures.pop(0) if server.failures else server.answer(*request)
        status, headers, body = answer
        self.send_response(status)
        for name, value in {**headers, "Content-Length": len(body)}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)


class Registry:
    """Serves `lab/box:1` for a token, and its blobs by a redirect to a second server."""

    def __init__(self, image, login):
        self.image, self.login, self.leaked = image, login, []
        self.api, self.store = StandIn(self._api), StandIn(self._store)
        self.host = self.api.host

    def _api(self, path, headers):
        authorization = headers["Authorization"]
        if path == "/token?service=test&scope=repository%3Alab%2Fbox%3Apull":
            return (200, {}, b'{"token": "t0"}') if authorization == self.login else (401, {}, b"")
        if authorization != "Bearer t0":
            challenge = f'Bearer realm="http://{self.host}/token",service="test"'
            return 401, {"WWW-Authenticate": challenge}, b""
        kind, name = path.removeprefix("/v2/lab/box/").split("/")
        if kind == "blobs":
            return 307, {"Location": f"http://{self.store.host}/{name}"}, b""
        data = self.image.blobs.get(self.image.index["digest"] if name == "1" else name)
        return (200, {}, data) if data else (404, {}, b"")

    def _store(self, path, headers):
        self.leaked += headers.get_all("Authorization", [])
        return 200, {}, self.image.blobs[path[1:]]

    def close(self):
        self.api.server_close()
        self.store.server_close()
