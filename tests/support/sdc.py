"""Triton's own client library, `sdc-clients`, which `tests/run` installs from tests/clients/."""

import json
import os
import subprocess
import sys
from pathlib import Path

from . import ROOT

MODULES = Path(sys.prefix) / "clients" / "node_modules"


class Refused(Exception):
    """`error` has the library's `name`, `message`, `statusCode`, `restCode` and `body`."""

    def __init__(self, error):
        super().__init__(error)
        self.error = error


class Client:
    """`Client("PAPI", user).get(uuid, {})` returns, as a list, what the library calls back with."""

    def __init__(self, api, user, **options):
        assert MODULES.exists(), "sdc-clients is not installed: use tests/run"
        options = {
            "url": user.site.url.replace("//", f"//{user.name}:{user.password}@"),
            "ca": (user.folder / "ca.pem").read_text(),
            **options,
        }
        self._node = subprocess.Popen(
            ["node", "--no-deprecation", ROOT / "tests/clients/sdc.js", api, json.dumps(options)],
            env={**os.environ, "NODE_PATH": str(MODULES)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def call(self, method, *args):
        print(json.dumps([method, *args]), file=self._node.stdin, flush=True)
        line = self._node.stdout.readline()
        assert line, f"the client crashed in {method}"
        reply = json.loads(line)
        if "error" in reply:
            raise Refused(reply["error"])
        return reply["results"]

    def __getattr__(self, method):
        return lambda *args: self.call(method, *args)

    def close(self):
        self._node.communicate()
