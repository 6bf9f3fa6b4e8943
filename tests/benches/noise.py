"""What an unauthenticated client's load costs the server, and a user at another address."""

import contextlib
import http.client
import resource
import socket
import subprocess
import xmlrpc.client
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from support.site import Site

from . import Row, cpu_each, duration, json_connection, under

NOISY, CONNECTIONS, DEPTH, CALLS = "127.0.0.2", (900, 3600), 50, 100
GET_VERSION = xmlrpc.client.dumps((), "GetVersion").encode()


def measure():
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    with contextlib.closing(Site()) as site:
        web_port = site.spare_ports.pop()
        site.configure({"web.listen": f"127.0.0.1:{web_port}"})
        user = site.start().user()
        plain, costly = (refusal(user, issuers) for issuers in (0, 7))
        yield Row(
            "Refusing a stranger with seven costly issuers, and with none: CPU",
            f"{duration(costly)}, and {duration(plain)}",
            "under 5 times",
            costly < 5 * plain,
        )
        for count in CONNECTIONS:
            work = f"A call while another address keeps {count} connections busy: server CPU"
            yield under(work, delays(user, web_port, count), 0.1)


def delays(user, port, connections):
    """In server CPU time, which other work on the machine affects less than elapsed time."""
    pid = user.site.server.pid
    with json_connection(user) as call, noise(port, connections):
        ask = partial(call, "GET", "/tessera/v1/site")
        return [cpu_each(pid, [ask]) for _ in range(CALLS)]


def refusal(user, issuers):
    """The server's CPU time for a call with a certificate whose issuers all sign each other."""
    home = user.site.home

    def issue(name, key, *flags):
        command = ["openssl", "req", "-new", "-x509", "-config", "/dev/null"]
        command += ["-subj", f"/CN={name}"]
        command += ["-addext", f"subjectAltName=URI:urn:publicid:IDN+far.example+authority+{name}"]
        return subprocess.check_output([*command, "-key", key, *flags], cwd=home)

    make_key = ["openssl", "ecparam", "-genkey", "-name", "sect571r1", "-out", "issuer.key"]
    subprocess.run(make_key, cwd=home, check=True)
    chain = [issue("issuer", "issuer.key") for _ in range(max(issuers, 1))]
    (home / "issuer.pem").write_bytes(chain[0])
    leaf = issue("leaf", user.folder / "key.pem", "-CA", "issuer.pem", "-CAkey", "issuer.key")
    (home / "chain.pem").write_bytes(b"".join([leaf, *chain[:issuers]]))
    context = user.tls(certificate=False)
    context.load_cert_chain(home / "chain.pem", user.folder / "key.pem")
    link = http.client.HTTPSConnection("localhost", user.site.port, context=context)

    def call():
        link.request("POST", "/protogeni/xmlrpc/cm", GET_VERSION)
        assert b"faultCode" in link.getresponse().read()

    with contextlib.closing(link):
        call()
        return cpu_each(user.site.server.pid, [call] * 20)


@contextlib.contextmanager
def noise(port, connections):
    """Each connection sends many requests at once, so the server is never left waiting."""
    requests = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n" * DEPTH
    with contextlib.ExitStack() as stack, ThreadPoolExecutor(1) as pool:
        address = ("127.0.0.1", port)
        streams = [
            stack.enter_context(socket.create_connection(address, 60, (NOISY, 0)))
            for _ in range(connections)
        ]
        is_wanted = True

        def send_requests():
            for stream in streams:
                stream.sendall(requests)
            while is_wanted:
                for stream in streams:
                    replies = b""
                    while replies.count(b"200 OK") < DEPTH:
                        replies += stream.recv(1 << 16) or b"200 OK" * DEPTH
                    stream.sendall(requests)

        sending = pool.submit(send_requests)
        try:
            yield
        finally:
            is_wanted = False
        sending.result()
