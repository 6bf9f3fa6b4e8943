"""A Tessera site of a test's own: the real binary, on its own data folder and ports."""

import contextlib
import itertools
import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
from pathlib import Path

from . import BINARY, eventually
from .ports import Ports
from .user import User

NOBODY = 65534
SPARE_PORTS = 10
_numbers = itertools.count(1)


class Site:
    """`settings` maps dotted keys to values, as in `{"limits.nodes_per_slice": 3}`.

    With `rootless`, every command runs as an ordinary user, even if the tests run as root.
    `prefix` is a command that every command runs under, such as `nsenter`.
    """

    def __init__(self, settings=None, *, rootless=False, nodes=140, prefix=()):
        self.home = Path(tempfile.mkdtemp(prefix="tessera-test-"))
        self.data = self.home / "data"
        self.data.mkdir()
        self.log = self.home / "serve.log"
        self.ports = Ports(nodes + SPARE_PORTS)
        self.port, self.jump_port = self.ports.first, self.ports.first + 1
        self.spare_ports = list(range(self.ports.first + 2, self.ports.first + SPARE_PORTS))
        self.nfs_port = self.spare_ports.pop()
        self.url = f"https://localhost:{self.port}"
        self.server = None
        # Callbacks that run after the site is destroyed, and before its folder is removed.
        self.cleanups = contextlib.ExitStack()
        self.command = [*prefix, str(BINARY)]
        self.settings = {
            "server.listen": f"127.0.0.1:{self.port}",
            "gateway.jump_port": self.jump_port,
            "volumes.nfs_port": self.nfs_port,
            "gateway.ports": [self.ports.first + SPARE_PORTS, self.ports.last],
        }
        self.configure(settings or {})
        if rootless and os.geteuid() == 0:
            binary = shutil.copy(BINARY, self.home)
            for path in [self.home, *self.home.rglob("*")]:
                os.chown(path, NOBODY, NOBODY)
            ids = [f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
            self.command = [*prefix, "setpriv", *ids, binary]
        self.env = {**os.environ, "TESSERA_DATA": str(self.data), "HOME": str(self.home)}
        self.env.pop("USER", None)

    def configure(self, settings):
        """Changes the settings file, which the server reads when it starts."""
        self.settings.update(settings)
        lines = [f"{key} = {json.dumps(value)}\n" for key, value in self.settings.items()]
        (self.data / "tessera.toml").write_text("".join(lines))

    def install(self, binary):
        """Makes later commands run `binary`. As a package manager does, this replaces one path."""
        installed = self.home / "tessera"
        os.replace(shutil.copy(binary, self.home / "tessera.new"), installed)
        self.command[-1] = str(installed)
        return self

    def run(self, *args, status=0, **options):
        """Runs a `tessera` command, which must exit with `status` unless that is None."""
        options = {"text": True, "timeout": 240, "env": self.env, "cwd": self.home, **options}
        if "input" not in options:
            options.setdefault("stdin", subprocess.DEVNULL)
        done = subprocess.run([*self.command, *map(str, args)], capture_output=True, **options)
        assert status in (None, done.returncode), f"{args}: {done.stdout}{done.stderr}"
        return done

    def json(self, *args):
        return json.loads(self.run(*args, "--json").stdout)

    def start(self, *args):
        with self.log.open("ab") as log:
            self.server = subprocess.Popen(
                [*self.command, "serve", *args],
                env=self.env,
                cwd=self.home,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        eventually(self._is_serving, "the server to start")
        return self

    def stop(self, how=signal.SIGTERM):
        self.server.send_signal(how)
        self.server.wait(60)
        self.server = None

    def kill(self):
        self.stop(signal.SIGKILL)

    def user(self, name=None, *flags):
        name = name or f"u{next(_numbers)}"
        self.run("user", "add", name, *flags, "--out", self.home / name)
        return User(self, name, self.home / name)

    def warnings(self):
        """The lines of the server's log that are not at the INFO level."""
        lines = self.log.read_text(errors="replace").splitlines()
        return [line for line in lines if " INFO " not in line]

    def close(self):
        """Removes all that the site made, and fails if its server ever panicked."""
        try:
            if self.server:
                self.stop()
            self.run("stop", "--destroy")
            logs = [log for log in (self.log, self.data / "server.log") if log.exists()]
            said = "".join(log.read_text(errors="replace") for log in logs)
            assert "panicked" not in said, said
        finally:
            self.ports.release()
            self.cleanups.close()
            subprocess.run(["chmod", "-R", "u+rwx", self.home], capture_output=True)
            shutil.rmtree(self.home, ignore_errors=True)

    def _is_serving(self):
        assert self.server.poll() is None, self.log.read_text()
        with socket.socket(socket.AF_UNIX) as control:
            return control.connect_ex(str(self.data / "control.sock")) == 0
