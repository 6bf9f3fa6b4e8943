"""Discovers the routes and XML-RPC methods of a running server, so that none is overlooked."""

import json
import re
import xmlrpc.client

from . import source

UNKNOWN_METHOD = -32497


def routes(site):
    """Each (verb, path) of a server that was started with `--log trace --log-json`.

    The verb is `ANY` for a route that takes them all.
    """
    lines = map(json.loads, site.log.read_text().splitlines())
    router = next(line["router"] for line in lines if "router" in line)
    router = router.partition("fallback_router")[0]
    handlers = dict(re.findall(r"RouteId\((\d+)\): MethodRouter\((.*?)fallback", router))
    return {
        (verb.upper(), path)
        for number, path in re.findall(r'RouteId\((\d+)\): "([^"]*)"', router)
        for verb in re.findall(r"(\w+): (?!None)", handlers.get(number, "")) or ["any"]
    }


def calls(user, path):
    """The methods of an XML-RPC endpoint. One that takes a type first is `METHOD TYPE`.

    XML-RPC cannot list them, so the server is asked about each quoted word of those APIs' source.
    """
    words, found = _quoted_words(), set()
    with user.proxy(path) as proxy:
        for method in words:
            try:
                reply = getattr(proxy, method)()
            except xmlrpc.client.Fault as fault:
                assert fault.faultCode == UNKNOWN_METHOD, fault
                continue
            if "`type`" not in reply["output"]:
                found.add(method)
                continue
            for kind in filter(str.isupper, words):
                if f"has no {method} for" not in getattr(proxy, method)(kind)["output"]:
                    found.add(f"{method} {kind}")
    return found


def _quoted_words():
    parts = map(source.read, source.crate("api").iterdir())
    code = "".join(part for part in parts if "xmlrpc" in part)
    return sorted(set(re.findall(r'"([A-Za-z]\w+)"', code)))
