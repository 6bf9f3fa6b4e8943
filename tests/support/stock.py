"""A stock Debian machine under QEMU, in a network namespace that has no route out.

    with Machine(image, {}) as machine, machine.login("mira") as mira:
        mira.run("sudo tessera up triangle")

Its disk is copied on write, so every machine starts as new. The processor is emulated, because
not every host has a KVM that works. It is a plain one, as vector instructions are slow to emulate.
"""

import contextlib
import itertools
import json
import re
import shlex
import subprocess
import tarfile
import tempfile
import time
from pathlib import Path

from . import ROOT, eventually

SSH_PORT = 2222
# Every timeout here is for hangs, and is not a speed target.
TIMEOUT = {"seconds": 600, "pause": 1}


class Machine:
    """`files` maps paths in mira's home to files of the host, which the machine starts with."""

    def __init__(self, image, files):
        self.image, self.files = image, files
        self.logins = itertools.count()

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            self.home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="tessera-vm-")))
            # A second disk is much quicker than SSH, whose cipher would be emulated.
            with tarfile.open(self.home / "files", "w", dereference=True) as archive:
                for path, file in self.files.items():
                    archive.add(file, path)
            forward = f"hostfwd=tcp:127.0.0.1:{SSH_PORT}-10.0.2.15:22"
            qemu = [
                *("qemu-system-x86_64", "-accel", "tcg", "-cpu", "qemu64", "-M", "q35"),
                *("-smp", "2", "-m", "2048", "-nodefaults", "-display", "none"),
                *("-serial", f"file:{self.home}/console", "-device", "virtio-rng-pci"),
                *("-kernel", "vmlinuz", "-initrd", "initrd"),
                *("-append", "root=/dev/vda rw console=ttyS0 quiet mitigations=off"),
                *("-drive", "file=disk,format=raw,if=virtio,snapshot=on"),
                *("-drive", f"file={self.home}/files,format=raw,if=virtio,readonly=on"),
                *("-nic", f"user,model=virtio-net-pci,restrict=on,{forward}"),
            ]
            isolate = ["unshare", "--net", "sh", "-ec", 'ip link set lo up; echo; exec "$@"', "sh"]
            pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE}
            self.qemu = stack.enter_context(
                subprocess.Popen([*isolate, *qemu], cwd=self.image, **pipes)
            )
            stack.callback(self.qemu.kill)
            # Nothing may connect before the process has left this network namespace.
            assert self.qemu.stdout.readline()
            self._await_boot()
            stack.callback(lambda: self.root.close())
            self.root.run("tar -xf /dev/vdb -C /home/mira --no-same-owner")
            self._cleanups = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._cleanups.close()

    def login(self, user):
        """A new session with logind, which lasts until it is closed."""
        return eventually(lambda: Login.attempt(self, user), f"{user} to log in", **TIMEOUT)

    def console(self):
        return (self.home / "console").read_text(errors="replace")

    def reboot(self):
        self.root.run("systemctl reboot", status=None)
        self.root.master.wait(TIMEOUT["seconds"])
        self._await_boot()

    def _await_boot(self):
        self.root = self.login("root")
        self.root.run("systemctl is-system-running --wait", status=None)


class Login:
    """One SSH connection. All of its commands run in the same session."""

    def __init__(self, machine, user):
        self.socket = machine.home / f"login-{next(machine.logins)}"
        options = {
            "ControlPath": self.socket,
            "IdentityFile": machine.image / "key",
            "StrictHostKeyChecking": "no",
            "UserKnownHostsFile": "/dev/null",
            "LogLevel": "error",
            "BatchMode": "yes",
            "ConnectTimeout": 20,
            "ServerAliveInterval": 20,
        }
        self.ssh = [
            *("nsenter", "--net", f"--target={machine.qemu.pid}", "ssh", "-F/dev/null"),
            *(f"-o{name}={value}" for name, value in options.items()),
            *(f"-p{SSH_PORT}", f"{user}@127.0.0.1"),
        ]
        self.master = subprocess.Popen(
            [*self.ssh, "-MN"], stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )

    @classmethod
    def attempt(cls, machine, user):
        """The login, or None if the machine does not take it yet."""
        assert machine.qemu.poll() is None, machine.console()
        login = cls(machine, user)
        while login.master.poll() is None and not login.socket.exists():
            time.sleep(0.1)
        return login if login.master.poll() is None else None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self.master.terminate()
        self.master.wait()

    def run(self, script, status=0, input=""):
        """Runs shell lines, which must exit with `status` unless that is None."""
        command = [*self.ssh, f"bash -e -o pipefail -c {shlex.quote(script)}"]
        options = {"capture_output": True, "text": True, "timeout": TIMEOUT["seconds"]}
        done = subprocess.run(command, input=input, **options)
        assert status in (None, done.returncode), f"{script}\n{done.stdout}{done.stderr}"
        return done

    def out(self, script):
        return self.run(script).stdout.strip()

    def said(self, script, status=0):
        """What the lines wrote to standard error."""
        return self.run(script, status).stderr

    def json(self, command):
        return json.loads(self.run(f"{command} --json", status=None).stdout)

    def wait(self, script):
        """Repeats shell lines until they succeed."""
        eventually(lambda: self.run(script, status=None).returncode == 0, script, 180, pause=1)

    def write(self, path, text):
        self.run(f'mkdir -p "$(dirname {path})"; cat >{path}', input=text)


def from_manual(page, heading):
    """The blocks of shell lines that stand right under a heading of the manual."""
    text = (ROOT / "docs" / page).read_text()
    section = re.search(rf"^#+ {re.escape(heading)}\n(.*?)(?=^##|\Z)", text, re.M | re.S)[1]
    blocks = re.findall(r"^```sh\n(.*?)^```", section, re.M | re.S)
    assert blocks, heading
    return blocks
