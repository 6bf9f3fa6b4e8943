"""Pulling from a real registry: who is given the login, and what is tried again."""

import contextlib
import itertools
import json

import pytest

from support.images import Oci, Registry, StandIn, entry
from support.registry import BASIC, LOGIN, DockerRegistry
from support.site import Site

IMAGE = Oci([entry("bin/sh", b"old")], [entry("bin/sh", b"new")])
AT_ONCE = {"Retry-After": "0"}
ATTEMPTS = 5
_numbers = itertools.count(1)


@pytest.fixture(scope="module")
def importer():
    with contextlib.closing(Site()) as site:
        yield site.start()


@pytest.fixture
def registry(tmp_path):
    with contextlib.closing(DockerRegistry(tmp_path)) as started:
        started.push(IMAGE, "lab/box", "1")
        yield started


@pytest.fixture
def pull(importer):
    """Imports `lab/box` from a server, and returns what the command said on standard error."""

    def run(server, status=0, tag="1", login=LOGIN):
        name, env = f"image{next(_numbers)}", {**importer.env, "TESSERA_REGISTRY_LOGIN": login}
        source = f"{server.host}/lab/box:{tag}"
        done = importer.run("image", "import", source, "--name", name, env=env, status=status)
        if status == 0:
            assert (importer.data / "images" / name / "files/root/bin/sh").read_text() == "new"
        return done.stderr

    return run


def logins(server):
    return {headers["Authorization"] for _, headers in server.requests}


def test_only_the_registry_is_given_the_login(registry, pull):
    pull(registry.front)
    assert logins(registry.front) == {None, BASIC}
    assert logins(registry.store) == {None}


def test_a_wrong_login_and_a_wrong_tag_are_told_apart(registry, pull):
    said = pull(registry, status=1, login="mira:wrong")
    assert "answers 401" in said and "TESSERA_REGISTRY_LOGIN" in said
    said = pull(registry, status=1, tag="2")
    assert 'answers 404 for lab/box/manifests/2 ("manifest unknown")' in said
    assert "name and tag" in said


def test_a_challenge_from_the_target_of_a_redirect_is_not_answered(registry, pull):
    with StandIn(lambda *_: (200, {}, b'{"token": "t"}')) as realm:
        challenge = {"WWW-Authenticate": f'Bearer realm="http://{realm.host}/token"'}
        registry.store.failures = [(401, challenge, b"")] * 2
        said = pull(registry, status=1)
    assert logins(realm) == set() and logins(registry.store) == {None}
    assert f"http://{registry.store.host} answers 401" in said and "redirects there" in said


def test_a_challenge_after_a_redirect_within_the_registry_is_answered(registry, pull):
    registry.front.failures = [(307, {"Location": "/v2/lab/box/manifests/1"}, b"")]
    pull(registry.front)


def test_failures_that_pass_are_tried_again(registry, pull):
    registry.front.failures = [(status, AT_ONCE, b"") for status in (429, 500, 502, 504)]
    registry.store.failures = [(503, {}, b"")]
    pull(registry.front)
    # The registry is asked again for the blob, as the address that it gave may have expired.
    paths = [path for path, _ in registry.front.requests]
    assert paths.count(f"/v2/lab/box/blobs/{IMAGE.config}") == 2


def test_a_token_service_that_fails_is_tried_again(pull):
    with contextlib.closing(Registry(IMAGE, BASIC)) as registry:
        challenge = f'Bearer realm="http://{registry.host}/token",service="test"'
        registry.api.failures = [(401, {"WWW-Authenticate": challenge}, b""), (503, AT_ONCE, b"")]
        pull(registry)


@pytest.mark.parametrize(
    ("status", "headers", "attempts", "advice"),
    [
        (429, AT_ONCE, ATTEMPTS, "limits how often"),
        (429, {"Retry-After": "3600"}, 1, "asks for a wait of 3600 s"),
        (503, AT_ONCE, ATTEMPTS, "try again later"),
        (405, AT_ONCE, 1, "registry's operator"),
    ],
)
def test_a_failure_that_lasts_is_not_taken_for_a_wrong_name(
    pull, status, headers, attempts, advice
):
    body = json.dumps({"errors": [{"code": "UNKNOWN", "message": "not\x1b now"}]}).encode()
    with StandIn(lambda *_: (status, headers, body)) as server:
        said = pull(server, status=1)
    assert len(server.requests) == attempts
    assert f"http://{server.host} answers {status}" in said and advice in said
    assert r'("not\u{1b} now")' in said and "name and tag" not in said


def test_a_missing_blob_is_not_taken_for_a_wrong_name(registry, pull):
    registry.store.failures = [(404, {}, b"")]
    said = pull(registry, status=1)
    assert f"answers 404 for lab/box/blobs/{IMAGE.config}: tell the registry's operator" in said
