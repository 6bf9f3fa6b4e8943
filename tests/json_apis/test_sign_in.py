"""Who is calling a JSON API: certificates, passwords, tokens, and the second listener."""

import base64
import http.client
import json
import re
import ssl
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

SITE, TOKENS = "/tessera/v1/site", "/tessera/v1/tokens"


@pytest.fixture(scope="module")
def admin(site):
    return site.user(None, "--admin")


def new_token(user, **body):
    reply = user.http("POST", TOKENS, body)
    assert reply.status == 200, reply.body
    return reply.json


def with_token(user, token, method="GET", path=SITE):
    return user.http(method, path, auth=None, headers={"X-AUTH-TOKEN": token})


def test_every_way_of_signing_in_names_the_same_user(alice, admin):
    for user in (alice, admin):
        token = new_token(user)["token"]
        assert re.fullmatch("[a-z][a-z0-9]{31}", token)
        ways = ("certificate", user.password, user.password, token)
        replies = [*(user.http("GET", SITE, auth=way) for way in ways), with_token(user, token)]
        assert [reply.json["is_admin"] for reply in replies] == [user is admin] * 5


def test_a_stranger_is_asked_for_a_password(alice, bob):
    replies = [
        alice.http("GET", SITE, auth=None),
        alice.http("GET", SITE, auth=bob.password),
        alice.http("GET", SITE, auth=new_token(bob)["token"]),
        with_token(alice, alice.password),
        # A wrong secret is not made up for by a good certificate.
        alice.http("GET", SITE, headers={"X-AUTH-TOKEN": "wrong"}),
        *(
            alice.http("GET", SITE, auth=None, headers={"Authorization": text})
            for text in ("Bearer x", "Basic", "Basic !!", "Basic /w==", "Basic Og==", "Basic \xe9")
        ),
    ]
    for reply in replies:
        assert reply.status == 401, reply.body
        assert reply.headers["WWW-Authenticate"].startswith("Basic realm=")


def test_a_token_cannot_get_another_way_in(admin):
    token = new_token(admin)["token"]
    for method, path, body in [
        ("GET", TOKENS, None),
        ("POST", TOKENS, {}),
        ("POST", f"/tessera/v1/users/{admin.name}/tokens", {}),
        ("POST", f"/tessera/v1/users/{admin.name}/renew", {}),
        ("POST", "/tessera/v1/users", {"name": "mallory", "admin": True}),
    ]:
        reply = admin.http(method, path, body, auth=token)
        assert (reply.status, "a token cannot" in reply.json["error"]) == (403, True)
    assert admin.http("GET", TOKENS, auth=admin.password).status == 200


def test_only_its_owner_or_an_administrator_sees_or_removes_a_token(alice, bob, admin):
    made = new_token(alice)
    hers = f"/tessera/v1/users/{alice.name}/tokens"
    assert bob.http("GET", hers).status == bob.http("POST", hers, {}).status == 403
    assert bob.http("DELETE", f"{TOKENS}/{made['id']}").status == 404
    listed = admin.http("GET", hers).body.decode()
    assert made["id"] in listed and made["token"] not in listed
    assert admin.http("DELETE", f"{TOKENS}/{made['id']}").status == 200
    assert with_token(alice, made["token"]).status == 401


def test_the_token_commands(site):
    user = site.user()
    me = ["--as", user.folder]
    token = site.run("token", "add", "--label", "nightly build", *me).stdout.strip()
    assert "never" in site.run("token", "ls", *me).stdout
    assert with_token(user, token).status == 200
    [listed] = site.json("token", "ls", "--user", user.name)
    assert listed["label"] == "nightly build" and listed["last_used"] >= listed["created"]
    site.run("token", "rm", token, *me)
    assert with_token(user, token).status == 401
    assert "no such token" in site.run("token", "rm", listed["id"], status=1).stderr


def test_renewing_ends_a_password_and_revoking_ends_tokens_for_good(site):
    user = site.user()
    old, token = user.password, new_token(user)["token"]
    assert user.http("GET", SITE, auth=old).status == 200
    site.run("user", "renew", user.name, "--out", user.folder)
    statuses = [user.http("GET", SITE, auth=way).status for way in (old, user.password, token)]
    assert statuses == [401, 200, 200]
    site.run("user", "revoke", user.name)
    assert user.http("GET", SITE, auth=user.password).status == 401
    site.run("user", "renew", user.name, "--out", user.folder)
    assert user.http("GET", SITE, auth=token).status == 401


def test_wrong_guesses_take_turns_while_the_user_carries_on(site):
    user = site.user()
    assert user.http("GET", SITE, auth=user.password).status == 200
    started = time.monotonic()
    with ThreadPoolExecutor(5) as pool:
        guesses = [pool.submit(user.http, "GET", SITE, auth=f"guess{n}") for n in range(5)]
        while not all(guess.done() for guess in guesses):
            assert user.http("GET", SITE, auth=user.password).status == 200
            time.sleep(0.2)
    assert {guess.result().status for guess in guesses} == {401}
    # A busy machine can only make this longer.
    assert time.monotonic() - started >= 0.1 + 0.2 + 0.4 + 0.8 + 1.6


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_body_is_json_however_it_is_labelled(alice, encoding):
    body = '{"label": "100% größer"}\r\n'.encode(encoding)
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    assert alice.http("POST", TOKENS, body, headers=form).json["label"] == "100% größer"


@pytest.mark.parametrize("body", [b"{", b'{"label": "\xe9"}', b'{"label": "a\\nb"}', b"[" * 9999])
def test_a_broken_body_is_refused(alice, body):
    assert alice.http("POST", TOKENS, body).status == 400


def test_another_sites_page_cannot_act(site, alice):
    for headers, status in [
        ({"Origin": "https://elsewhere.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "same-site", "Origin": "https://localhost"}, 403),
        ({"Sec-Fetch-Site": "same-origin", "Origin": site.url}, 200),
        ({"Origin": site.url}, 200),
    ]:
        assert alice.http("POST", TOKENS, {}, headers=headers).status == status, headers


def test_ping_is_open(site, alice):
    body = alice.http("GET", "/ping", auth=None).json
    assert body == {"pid": site.server.pid, "backend": "up", "status": "OK", "healthy": True}


def test_the_second_listener_and_tokens_across_restarts(new_site):
    site = new_site({"limits.tokens_per_user": 1})
    user, port = site.user(), site.spare_ports[0]
    token = site.run("token", "add", "--user", user.name).stdout.strip()
    assert "can have 1 tokens" in site.run("token", "add", "--user", user.name, status=1).stderr

    def ask(connection):
        basic = base64.b64encode(f"{user.name}:{token}".encode()).decode()
        connection.request("GET", SITE, headers={"Authorization": f"Basic {basic}"})
        with connection.getresponse() as reply:
            assert json.load(reply)["authority"] == "localhost"
        connection.close()

    site.configure({"web.listen": f"127.0.0.1:{port}"})
    site.start()
    ask(http.client.HTTPConnection("127.0.0.1", port))
    site.stop()
    assert site.json("token", "ls", "--user", user.name)[0]["last_used"]
    for file in (path for path in site.home.rglob("*") if path.is_file()):
        assert token.encode() not in file.read_bytes(), file

    site.configure({"web.certificate": "web.pem", "web.key": "web.key"})
    assert "web.pem" in site.run("serve", status=1).stderr
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=web"
    files = "-addext subjectAltName=DNS:localhost -out web.pem -keyout web.key"
    subprocess.run(f"{make} {files}".split(), cwd=site.data, check=True, capture_output=True)
    site.start()
    context = ssl.create_default_context(cafile=site.data / "web.pem")
    ask(http.client.HTTPSConnection("localhost", port, context=context))
