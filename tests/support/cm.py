"""Steps of the Component Manager's ticket calls, and a login that stays open."""

import contextlib
import subprocess

from .rspecs import Manifest
from .user import value


def refused(reply):
    """The code of a reply that must have failed, with a reason and without a value."""
    assert reply["code"] != 0 and reply["value"] == 0 and reply["output"], reply
    return reply["code"]


def resolve(lab):
    return value(lab.call("Resolve", urn=lab.urn))


def get_ticket(lab, rspec):
    return value(lab.call("GetTicket", rspec=rspec))


def on_sliver(lab, method, **members):
    """A call that names the slice's whole sliver and not the slice."""
    named = {"sliver_urn": resolve(lab)["sliver_urn"], "credentials": [lab.credential]}
    return getattr(lab.user.cm, method)(**{**named, **members})


def on_nodes(lab, method, *names, member="sliver_urns"):
    listed = {member: [lab.manifest.sliver(name) for name in names]}
    return getattr(lab.user.cm, method)(credentials=[lab.credential], **listed)


def redeem(lab, ticket):
    _, manifest = value(lab.call("RedeemTicket", ticket=ticket, keys=lab.keys))
    lab.manifest = Manifest(manifest)


def start(lab):
    value(lab.call("StartSliver"))
    return lab.wait("ready")


def update(lab, rspec):
    redeem(lab, value(on_sliver(lab, "UpdateSliver", rspec=rspec)))
    start(lab)


def details(lab):
    """Each node's and link's state and status, by its name."""
    found = lab.status()["details"].values()
    return {detail["client_id"]: (detail["state"], detail["status"]) for detail in found}


class Shell:
    """One SSH connection to a node, with a shell that keeps its variables between commands."""

    def __init__(self, lab, node):
        argv = [*lab.user.ssh_command(lab.manifest.login(node, lab.user.name)), "sh"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        self.process = subprocess.Popen(argv, text=True, **pipes)
        assert self.run("echo open") == "open"

    def run(self, command):
        """The one line that the command prints."""
        print(command, file=self.process.stdin, flush=True)
        return self.process.stdout.readline().strip()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        with contextlib.suppress(BrokenPipeError):
            self.process.stdin.close()
        self.process.stdout.close()
