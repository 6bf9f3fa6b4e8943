"""Callers with each level of privilege, each on one connection, and their requests' outcomes."""

import http.client
import json
import socket
import time
import xmlrpc.client
from dataclasses import dataclass

# By API: the codes that mean "you may not", as opposed to "that makes no sense".
# A 404 is how VOLAPI and the token routes hide what is somebody else's.
HTTP_REFUSALS = {401, 403, 404}
REFUSED_FAULT, FORBIDDEN, FEDERATION_REFUSALS = -32500, 3, {1, 2}
FEDERATION_PATHS = ["/federation/2"]
FEDERATION_PATHS += [f"/protogeni/xmlrpc/{it}" for it in ("geni-sa", "geni-ma", "sr")]
# The federation API reports another user's key as not existing.
HIDDEN_KEY = "one of your own keys"
IDLE_SECONDS = 2


def socket_headers(session):
    """The headers that open one of the console's WebSockets."""
    return {
        "Connection": "Upgrade",
        "Upgrade": "websocket",
        "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
        "Sec-WebSocket-Protocol": f"tessera, {session}",
    }


@dataclass
class Outcome:
    verdict: str
    """`allowed`, `refused`, or `failed` for any other error."""
    text: str
    asked: str

    def __repr__(self):
        return f"{self.verdict}: {self.text[-400:]}"


class Caller:
    """`credentials` are the caller's own, by what they are for; `session` is the console's."""

    def __init__(self, connection, credentials=None, session="none"):
        self.connection, self.credentials, self.session = connection, credentials or {}, session
        self.last_used = 0

    @classmethod
    def of(cls, user, certificate=True, **held):
        context = user.tls(certificate)
        return cls(
            http.client.HTTPSConnection("localhost", user.site.port, context=context), **held
        )

    @classmethod
    def operator(cls, site):
        return cls(_ControlConnection(site.data / "control.sock"))

    def http(self, verb, path, body=None):
        """With the verb `SOCKET`, opens a WebSocket and reads its first message."""
        sent = None if body is None else json.dumps(body)
        if verb == "SOCKET":
            status, text = self._open_socket(path)
        else:
            status, text = self._send(verb, path, sent, {"Content-Type": "application/json"})
        verdict = _verdict(status < 300, status in HTTP_REFUSALS)
        return Outcome(verdict, f"{status} {text}", f"{path} {sent}")

    def call(self, path, method, params):
        sent = xmlrpc.client.dumps(tuple(params), method)
        _, text = self._send("POST", path, sent, {})
        try:
            (reply,), _ = xmlrpc.client.loads(text)
        except xmlrpc.client.Fault as fault:
            return Outcome(_verdict(False, fault.faultCode == REFUSED_FAULT), text, sent)
        code = reply["code"]["geni_code"] if isinstance(reply["code"], dict) else reply["code"]
        refusals = FEDERATION_REFUSALS if path in FEDERATION_PATHS else {FORBIDDEN}
        is_refused = code in refusals or HIDDEN_KEY in reply["output"]
        return Outcome(_verdict(code == 0, is_refused), str(reply), sent)

    def _request(self, *request):
        if time.monotonic() - self.last_used > IDLE_SECONDS:
            self.connection.close()
        self.connection.request(*request)
        response = self.connection.getresponse()
        self.last_used = time.monotonic()
        return response

    def _send(self, *request):
        response = self._request(*request)
        if "pcap" in response.headers.get("Content-Type", ""):
            self.connection.close()
            return response.status, "an endless stream"
        return response.status, response.read().decode()

    def _open_socket(self, path):
        response = self._request("GET", path, None, socket_headers(self.session))
        if response.status != 101:
            return response.status, response.read().decode()
        length = response.fp.read(2)[1]
        length = int.from_bytes(response.fp.read(2)) if length == 126 else length
        first = response.fp.read(length).decode()
        self.connection.close()
        return 403 if "ended" in json.loads(first) else 101, first


class _ControlConnection(http.client.HTTPConnection):
    def __init__(self, path):
        super().__init__("localhost")
        self.path = path

    def connect(self):
        self.sock = socket.socket(socket.AF_UNIX)
        self.sock.connect(str(self.path))


def _verdict(is_allowed, is_refused):
    return "allowed" if is_allowed else "refused" if is_refused else "failed"
