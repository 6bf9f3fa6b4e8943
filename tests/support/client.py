"""A light client of every API, for tests that make many calls: it keeps one connection open."""

import http.client
import json
import socket
import time
import xmlrpc.client
from contextlib import closing
from dataclasses import dataclass

TIMEOUT_SECONDS = 180
# ProtoGENI's and GENI's code for a fault of the server's, and the Federation API's.
SERVER_ERRORS = (5, 101)


class Refused(Exception):
    """The server refused the call, so nothing has changed. `code` is the API's own."""

    def __init__(self, code, text):
        super().__init__(code, text)
        self.code, self.text = code, text


class Failed(Exception):
    """The server reported an internal error, so the change may or may not have been made."""


class Lost(Exception):
    """No reply came, so the change may or may not have been made."""


@dataclass
class Exchange:
    request_id: str
    sent: float
    own_port: int


class Client:
    """Each call returns the reply's value, or raises. A lost connection is opened again."""

    def __init__(self, user):
        self.user, self.last = user, None
        self.connection = http.client.HTTPSConnection(
            "127.0.0.1", user.site.port, context=user.context, timeout=TIMEOUT_SECONDS
        )

    def json(self, method, path, body=None):
        status, reply = self._send(method, path, json.dumps(body) if body is not None else None)
        # vmpooler says 503 for an empty pool.
        if status >= 500 and not (status == 503 and path.startswith("/api/v3/vm")):
            raise Failed(f"{method} {path}: {status} {reply.decode()}")
        if status >= 400:
            raise Refused(status, f"{method} {path}: {reply.decode()}")
        return json.loads(reply) if reply else None

    def cm(self, method, lab, **members):
        members = {"slice_urn": lab.urn, "credentials": [lab.credential], **members}
        return self.rpc("/protogeni/xmlrpc/cm", method, members)

    def am2(self, method, lab, *params):
        return self.rpc("/protogeni/xmlrpc/am/2.0", method, lab.urn, [lab.credential], *params, {})

    def am3(self, method, lab, *params):
        credential = {"geni_type": "geni_sfa", "geni_version": "3", "geni_value": lab.credential}
        subject = lab.urn if method == "Allocate" else [lab.urn]
        options = {"geni_rspec_version": {"type": "GENI", "version": "3"}}
        return self.rpc("/protogeni/xmlrpc/am/3.0", method, subject, [credential], *params, options)

    def rpc(self, path, method, *params):
        status, body = self._send("POST", path, xmlrpc.client.dumps(params, method))
        if status != 200:
            raise Failed(f"{method}: {status} {body.decode()}")
        [reply], _ = xmlrpc.client.loads(body)
        code = reply["code"]["geni_code"] if isinstance(reply["code"], dict) else reply["code"]
        if code in SERVER_ERRORS:
            raise Failed(f"{method}: {reply['output']}")
        if code != 0:
            raise Refused(code, f"{method}: {reply['output']}")
        return reply["value"]

    def close(self):
        self.connection.close()

    def _send(self, method, path, text):
        try:
            headers = {"Content-Type": "application/json"} if "xmlrpc" not in path else {}
            sent = time.time()
            self.connection.request(method, path, text and text.encode(), headers)
            _, own_port = self.connection.sock.getsockname()
            reply = self.connection.getresponse()
            self.last = Exchange(reply.headers["X-Request-Id"], sent, own_port)
            return reply.status, reply.read()
        except TimeoutError:
            raise AssertionError(f"{method} {path} was never answered") from None
        except (OSError, http.client.HTTPException) as error:
            self.close()
            raise Lost(f"{method} {path}: {error!r}") from None


def ask_as_operator(site, path):
    """A GET on the control socket, which the commands use."""
    with closing(http.client.HTTPConnection("localhost")) as connection:
        connection.sock = socket.socket(socket.AF_UNIX)
        connection.sock.settimeout(TIMEOUT_SECONDS)
        connection.sock.connect(str(site.data / "control.sock"))
        connection.request("GET", path)
        reply = connection.getresponse()
        body = reply.read()
        assert reply.status == 200, body
        return body
