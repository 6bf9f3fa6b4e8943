"""Holds an OpenAPI description in docs/openapi/ against the real routes, in both directions."""

import re
from urllib.parse import urlsplit

import yaml
from openapi_schema_validator import OAS31Validator
from openapi_spec_validator import validate

from . import ROOT, source

METHODS = {"get", "put", "post", "delete", "patch"}


class Description:
    def __init__(self, name):
        self.document = yaml.safe_load((ROOT / "docs" / "openapi" / f"{name}.yaml").read_text())
        self.paths = self.document["paths"]
        self.base = urlsplit(self.document["servers"][0]["url"]).path.rstrip("/")

    def check_routes(self, user, module, *, shared=(), hidden=(), wrong_method=405):
        """Fails unless the description is valid, and has just the paths and methods served.

        A router cannot be listed from outside, so the paths come from the `.route("...")` calls in
        `module`, a folder or file of the api crate, plus those `shared` with other APIs and less
        those `hidden`. Their methods come from the server, in `Allow` when it refuses a TRACE.
        """
        validate(self.document)
        code = source.read(source.crate("api") / module)
        routed = {*re.findall(r'\.route\(\s*"([^"]+)"', code), *shared} - {*hidden}
        routed, described = ({_fill(path) for path in paths} for paths in (routed, self.paths))
        assert routed == described, f"only routed, or only described: {routed ^ described}"
        for path, item in self.paths.items():
            reply = user.http("TRACE", self.base + _fill(path))
            assert reply.status == wrong_method, f"{path} is not served: {reply.status}"
            served = set(re.findall(r"\w+", reply.headers["Allow"].lower())) & METHODS
            assert served == item.keys() & METHODS, f"{path} serves {served}"

    def check_reply(self, method, path, reply):
        """Fails unless `reply` has a status and a body that the described `path` allows."""
        responses = self.paths[path][method.lower()]["responses"]
        assert str(reply.status) in responses, f"{method} {path} gave {reply.status}: {reply.body}"
        response = responses[str(reply.status)]
        if "$ref" in response:
            response = self.document["components"]["responses"][response["$ref"].split("/")[-1]]
        if "content" not in response:
            assert reply.body == b"", reply.body
            return
        schema = response["content"]["application/json"]["schema"]
        components = self.document.get("components", {})
        OAS31Validator({**schema, "components": components}).validate(reply.json)


def _fill(path):
    return re.sub(r"\{[^}]*\}", "x", path)
