"""A OneFlow client, and services to look into."""

import contextlib
import json

from . import eventually

PENDING, DEPLOYING, RUNNING, UNDEPLOYING, WARNING = range(5)
FAILED_DEPLOYING, SCALING, FAILED_SCALING, COOLDOWN = range(7, 11)
ROLE_HOLD, HOLD = 11, 15


def role(name, script=None, context=None, **members):
    """A role of node template 0 that needs no cooling down. `script` runs at each boot."""
    context = {**(context or {}), **({"START_SCRIPT": script} if script else {})}
    contents = {"template_contents": {"CONTEXT": context}} if context else {}
    return {"name": name, "vm_template": 0, "cooldown": 0, **contents, **members}


def action(perform, **params):
    return {"action": {"perform": perform, "params": params}}


class Flow(contextlib.AbstractContextManager):
    """One user's calls. On leaving, it deletes the services that it made."""

    def __init__(self, user):
        self.user, self.services = user, []

    def call(self, method, path, body=None, *, status):
        """The reply's document or other JSON; for a refusal, its message."""
        reply = self.user.http(method, path, body)
        assert reply.status == status, f"{method} {path}: {reply.status} {reply.body}"
        if status >= 400:
            return reply.json["error"]["message"]
        return reply.json.get("DOCUMENT", reply.json) if reply.body else None

    def template(self, *roles, **members):
        """Makes a service template, and gives its path."""
        body = {"name": "test", "roles": roles, **members}
        return "/service_template/" + self.call("POST", "/service_template", body, status=201)["ID"]

    def instantiate(self, template, **merge):
        body = action("instantiate", merge_template=merge)
        made = self.call("POST", f"{template}/action", body, status=201)
        self.services.append(Service(self, made["ID"]))
        return self.services[-1]

    def start(self, *roles, **members):
        return self.instantiate(self.template(*roles, **members))

    def run(self, *roles, **members):
        return self.start(*roles, **members).wait(RUNNING)

    def __exit__(self, *_):
        for service in self.services:
            self.user.http("POST", f"{service.path}/action", action("recover", delete=True))
        for service in self.services:
            service.wait_until_gone()


class Service:
    def __init__(self, flow, number):
        self.flow, self.id, self.path = flow, number, f"/service/{number}"
        self.slice = f"service-{number}"

    @property
    def document(self):
        return self.flow.call("GET", self.path, status=200)

    @property
    def body(self):
        return self.document["TEMPLATE"]["BODY"]

    def role(self, name):
        return next(role for role in self.body["roles"] if role["name"] == name)

    def ids(self, name):
        return [node["deploy_id"] for node in self.role(name)["nodes"]]

    def log(self, severity):
        return [entry["message"] for entry in self.body["log"] if entry["severity"] == severity]

    def wait_for_error(self, words):
        """Waits for an error with these words in the log."""
        return eventually(lambda: [it for it in self.log("E") if words in it], words)[0]

    def act(self, perform, role=None, *, status=204, **params):
        path = f"{self.path}/role/{role}" if role else self.path
        return self.flow.call("POST", f"{path}/action", action(perform, **params), status=status)

    def scale(self, role, cardinality, *, status=204, **more):
        body = {"role_name": role, "cardinality": cardinality, **more}
        return self.flow.call("POST", f"{self.path}/scale", body, status=status)

    def wait(self, state, **sizes):
        """Waits for a state in which the named roles have so many VMs."""

        def reached():
            body = self.body
            assert body["state"] in (state, 0, 1, 2, 3, 4, 8, 10, 15), body["log"]
            found = {role["name"]: len(role["nodes"]) for role in body["roles"]}
            return body["state"] == state and sizes.items() <= found.items()

        eventually(reached, f"state {state} with {sizes}")
        return self

    def wait_until_gone(self):
        eventually(lambda: self.flow.user.http("GET", self.path).status == 404, "its end")

    def nodes(self):
        """The nodes of the service's slice, by name."""
        reply = self.flow.user.http("GET", f"/tessera/v1/slices/{self.slice}")
        return {node["id"]: node for node in reply.json["nodes"]} if reply.status == 200 else {}

    def wait_for_node(self, name, status):
        eventually(lambda: self.nodes().get(name, {}).get("status") == status, f"{name} {status}")

    def ssh(self, node, command, user=None, **options):
        user = user or self.flow.user
        port = str(self.nodes()[node]["port"])
        login = {"username": user.name, "hostname": "localhost", "port": port}
        done = user.ssh(login, command, **options)
        return (done.stderr if done.returncode else done.stdout).strip()

    def onegate(self, node, words):
        return json.loads(self.ssh(node, f"onegate {words}"))
