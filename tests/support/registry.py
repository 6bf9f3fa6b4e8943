"""Debian's `docker-registry` on loopback, and the stand-ins that are put around it.

Installing that package starts a registry on every address of the machine. So it is not in
tests/packages.txt: it is only unpacked, under target/.
"""

import base64
import contextlib
import http.client
import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from urllib.parse import urlsplit

from . import ROOT, eventually
from .images import StandIn

LOGIN = "mira:secret"
BASIC = "Basic " + base64.b64encode(LOGIN.encode()).decode()
HTPASSWD = "mira:$2b$04$LSZrt9uGfWkWMnJURUs.betnmn9IkwPsuLWYgqQ7BgsidmbEyBAKi"


def program():
    kept = ROOT / "target" / "docker-registry"
    if installed := shutil.which("docker-registry"):
        return installed
    if not kept.exists():
        kept.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=kept.parent) as scratch:
            unpack = "apt-get download -qq docker-registry && dpkg-deb --extract *.deb ."
            subprocess.run(unpack, shell=True, cwd=scratch, check=True)
            os.replace(Path(scratch, "usr/bin/docker-registry"), kept)
    return kept


class DockerRegistry:
    """A registry that asks for `LOGIN`, and redirects requests for blobs to `store`.

    `front` is a proxy for it, and `store` serves its files as an object store would.
    """

    def __init__(self, folder):
        self.folder, self._stack = folder, contextlib.ExitStack()
        self.store = self._stack.enter_context(StandIn(self._read))
        self.front = self._stack.enter_context(StandIn(self._forward))
        (folder / "htpasswd").write_text(HTPASSWD)
        redirect = {"name": "redirect", "options": {"baseurl": f"http://{self.store.host}"}}
        settings = {
            "version": "0.1",
            "http": {"addr": "127.0.0.1:0"},
            "storage": {"filesystem": {"rootdirectory": str(folder)}},
            "auth": {"htpasswd": {"realm": "test", "path": str(folder / "htpasswd")}},
            "middleware": {"storage": [redirect]},
        }
        (folder / "config.yml").write_text(json.dumps(settings))
        self._log = folder / "log"
        with self._log.open("w") as log:
            command = [program(), "serve", folder / "config.yml"]
            self._process = subprocess.Popen(command, stdout=log, stderr=log)
        self._stack.callback(self._process.wait)
        self._stack.callback(self._process.kill)
        self.host = eventually(self._address, "the registry to listen")

    def push(self, image, name, tag):
        """Uploads an `Oci` image. Each of its blobs comes after those that it refers to."""
        for digest, data in image.blobs.items():
            kind = json.loads(data).get("mediaType") if data.startswith(b"{") else None
            if kind:
                reference = tag if digest == image.index["digest"] else digest
                path = f"/v2/{name}/manifests/{reference}"
            else:
                _, headers, _ = self._send("POST", f"/v2/{name}/blobs/uploads/")
                upload = urlsplit(headers["Location"])
                path = f"{upload.path}?{upload.query}&digest={digest}"
            headers = {"Authorization": BASIC, "Content-Type": kind or "application/octet-stream"}
            status, _, said = self._send("PUT", path, headers, data)
            assert status == 201, said

    def close(self):
        self._stack.close()

    def _address(self):
        assert self._process.poll() is None, self._log.read_text()
        found = re.search(r"listening on (127\.0\.0\.1:\d+)", self._log.read_text())
        return found and found[1]

    def _send(self, method, path, headers=None, body=None):
        with contextlib.closing(http.client.HTTPConnection(self.host, timeout=60)) as connection:
            connection.request(method, path, body, headers or {"Authorization": BASIC})
            reply = connection.getresponse()
            return reply.status, dict(reply.headers), reply.read()

    def _forward(self, path, headers):
        return self._send("GET", path, dict(headers))

    def _read(self, path, _headers):
        return 200, {}, (self.folder / path.lstrip("/")).read_bytes()
