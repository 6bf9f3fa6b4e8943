"""The HTTPS listener: what it takes, and the limits that it holds."""

import contextlib
import http.client
import socket
import ssl
import xmlrpc.client

import pytest

from support.user import value

CM = "/protogeni/xmlrpc/cm"
GET_VERSION = xmlrpc.client.dumps((), "GetVersion").encode()
MIB = 1 << 20


def connect(user, context=None):
    context = context or user.context
    opened = http.client.HTTPSConnection("localhost", user.site.port, context=context, timeout=120)
    return contextlib.closing(opened)


def post(connection, body=GET_VERSION, path=CM):
    """`http.client` adds no Content-Type, and nor do the stock scripts."""
    connection.request("POST", path, body)
    response = connection.getresponse()
    return response.status, response.read()


def answer(reply):
    status, body = reply
    assert status == 200, body
    return xmlrpc.client.loads(body)[0][0]


def fault(reply):
    with pytest.raises(xmlrpc.client.Fault) as raised:
        answer(reply)
    return raised.value


def call_with(member):
    parameter = f"<struct><member><name>x</name><value>{member}</value></member></struct>"
    parameters = f"<params><param><value>{parameter}</value></param></params>"
    return f"<methodCall><methodName>GetVersion</methodName>{parameters}</methodCall>".encode()


def read_to_end(stream):
    data = b""
    with contextlib.suppress(ConnectionResetError, ssl.SSLEOFError):
        while more := stream.recv(4096):
            data += more
    return data


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_one_connection_carries_many_calls_and_faults(alice, version):
    context = alice.tls()
    context.minimum_version = context.maximum_version = version
    with connect(alice, context) as connection:
        value(answer(post(connection)))
        first = connection.sock
        assert fault(post(connection, b"<methodCall>")).faultCode == -32700
        assert fault(post(connection, xmlrpc.client.dumps((), "Absent"))).faultCode == -32497
        assert answer(post(connection, xmlrpc.client.dumps((1,), "Resolve")))["code"] == 1
        value(answer(post(connection)))
        assert connection.sock is first


def test_an_unknown_service_is_a_fault(alice):
    with connect(alice) as connection:
        for path in ("/protogeni/xmlrpc/absent", f"{CM}/1.0"):
            assert fault(post(connection, path=path)).faultCode == -32500


def test_every_call_needs_a_certificate(alice):
    with connect(alice, alice.tls(certificate=False)) as connection:
        for service in ("cm", "cm/2.0", "sa", "ch"):
            refusal = fault(post(connection, path=f"/protogeni/xmlrpc/{service}"))
            assert refusal.faultCode == -32500 and "certificate" in refusal.faultString
    assert alice.http("GET", "/healthz", auth=None).status == 200


def test_bodies_that_are_not_calls_are_faults_that_quote_nothing(alice):
    def nested(depth):
        return call_with("<array><data><value>" * depth + "</value></data></array>" * depth)

    entity = b'<!DOCTYPE methodCall [<!ENTITY e "secret">]>' + call_with("&e;")
    with connect(alice) as connection:
        value(answer(post(connection, nested(40))))
        for body in (
            b"",
            b"\xff\x00",
            b"{}",
            call_with("<int>secret</int>"),
            entity,
            nested(41),
            nested(20_000),
        ):
            refusal = fault(post(connection, body))
            assert refusal.faultCode == -32700 and "secret" not in refusal.faultString


def test_headers_have_a_limit_of_size_and_of_count(alice):
    def status(count, length):
        with connect(alice) as connection:
            headers = {f"X-{number}": "x" * length for number in range(count)}
            connection.request("GET", "/healthz", headers=headers)
            return connection.getresponse().status

    assert [status(1, 60_000), status(98, 1), status(99, 1)] == [200, 200, 431]
    # The server may hang up while the request is still being sent.
    with contextlib.suppress(ConnectionError, ssl.SSLEOFError):
        assert status(1, 140_000) == 431


def test_a_body_has_a_size_limit(alice):
    with connect(alice) as connection:
        value(answer(post(connection, call_with("x" * MIB))))
        connection.putrequest("POST", CM)
        connection.putheader("Content-Length", 8 * MIB + 1)
        connection.endheaders()
        response = connection.getresponse()
        assert response.status == 413 and b"max_body_mib" in response.read()


def test_a_chunked_body_has_the_same_limit(alice):
    with connect(alice) as connection:
        value(answer(post(connection, iter([GET_VERSION[:9], GET_VERSION[9:]]))))
        connection.putrequest("POST", CM)
        connection.putheader("Transfer-Encoding", "chunked")
        connection.endheaders(b"%x\r\n" % (8 * MIB + 1) + b"x" * (8 * MIB + 1))
        assert connection.getresponse().status == 413


def test_a_slow_client_is_dropped_and_an_idle_one_is_not(new_site):
    site = new_site({"server.header_seconds": 4, "server.body_seconds": 4}).start()
    user = site.user()
    with connect(user) as idle, connect(user) as heading, connect(user) as sending:
        value(answer(post(idle)))
        kept = idle.sock
        silent = socket.create_connection(("127.0.0.1", site.port), timeout=120)
        value(answer(post(heading)))
        heading.send(f"POST {CM} HTTP/1.1\r\nHost: local".encode())
        sending.send(f"POST {CM} HTTP/1.1\r\nContent-Length: 100\r\n\r\n<method".encode())

        with silent:
            assert read_to_end(silent) == read_to_end(heading.sock) == b""
        assert read_to_end(sending.sock).startswith(b"HTTP/1.1 408")
        value(answer(post(idle)))
        assert idle.sock is kept


def test_when_connections_run_out_an_idle_one_gives_way(new_site):
    user = new_site({"server.max_connections": 2}).start().user()
    with connect(user) as first, connect(user) as second, connect(user) as third:
        for connection in (first, second, third):
            value(answer(post(connection)))

        def is_open(connection):
            try:
                return post(connection)[0] == 200
            except OSError:
                return False

        assert sorted(map(is_open, (first, second))) == [False, True]


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_a_resumed_session_has_the_same_certificate_judged_afresh(site, version):
    def call(context, session=None):
        link = http.client.HTTPConnection("localhost", site.port)
        link.connect()
        link.sock = context.wrap_socket(link.sock, server_hostname="localhost", session=session)
        with link.sock as stream:
            link.request("GET", "/tessera/v1/tokens")
            with link.getresponse() as reply:
                assert stream.session_reused == bool(session)
                return reply.status, stream.session

    user = site.user()
    known, anonymous = user.tls(), user.tls(certificate=False)
    known.maximum_version = anonymous.maximum_version = version
    assert call(anonymous, call(anonymous)[1])[0] == 401
    status, session = call(known, call(known)[1])
    assert status == 200
    site.run("user", "revoke", user.name)
    assert call(known, session)[0] == 401
