"""Commands with `--as` work when only the client or only the server has been upgraded."""

import contextlib
import json

import pytest

from support import BINARY, eventually, rspecs
from support.shaped_links import pair, shaping
from support.site import Site

SERVICE = '<services><execute shell="sh" command="echo ran >mark"/></services>'


@pytest.fixture(scope="module", params=["released server", "released client"])
def mixed(request, released):
    """A running site, whose commands use the other binary."""
    server, client = (released, BINARY) if "server" in request.param else (BINARY, released)
    with contextlib.closing(Site()) as site:
        site.install(server).start()
        site.mira, site.noor = site.user("mira"), site.user("noor")
        site.install(client)
        try:
            yield site
        finally:
            site.install(server)


def run(user, verb, *args, **options):
    """The data folder does not exist, as on a machine that has only the user's folder."""
    site = user.site
    return site.run(verb, "--as", user.folder, "--data", site.home / "absent", *args, **options)


def write(site, name, rspec):
    (site.home / name).write_text(rspec)
    return site.home / name


def test_up_ls_ssh_link_and_down(mixed):
    mira = mixed.mira
    said = run(mira, "up", write(mixed, "lab.xml", pair(shaping(latency=10)))).stdout
    assert "Slice lab is ready" in said
    listed = json.loads(run(mira, "ls", "lab", "--json").stdout)
    assert {node["id"]: node["status"] for node in listed["nodes"]} == {"a": "ready", "b": "ready"}
    said = run(mira, "ssh", "lab", "a", "--", "whoami; sudo whoami").stdout
    assert said.split() == ["mira", "root"]

    def least_round_trip():
        said = run(mira, "ssh", "lab", "a", "--", "ping -qc3 -i0.01 -W10 b").stdout
        return float(said.rpartition(" = ")[2].partition("/")[0])

    assert least_round_trip() >= 20
    assert "40 ms" in run(mira, "link", "lab", "ab", "--latency", "40ms").stdout
    assert least_round_trip() >= 80
    assert "no link" in run(mira, "link", "lab", "ba", "down", status=1).stderr

    run(mira, "down", "lab")
    assert json.loads(run(mira, "ls", "--json").stdout) == []
    assert "Slice lab is ready" in run(mira, "up", mixed.home / "lab.xml").stdout
    run(mira, "down", "lab")


def test_up_refuses_a_running_slice_and_avoids_another_users_name(mixed):
    mira, noor, file = mixed.mira, mixed.noor, write(mixed, "taken.xml", rspecs.SINGLE)
    run(mira, "up", file)
    assert "already up" in run(mira, "up", file, status=1).stderr
    assert "not a member" in run(noor, "up", file, "--name", "taken", status=1).stderr
    assert json.loads(run(noor, "up", file, "--json").stdout)["name"] == "taken-noor"
    run(mira, "down", "taken")
    run(noor, "down", "taken-noor")


def test_ups_options_are_not_lost(mixed):
    mira = mixed.mira
    file = write(mixed, "service.xml", rspecs.request("a", inside={"a": SERVICE}))
    assert "egress.enabled" in run(mira, "up", file, "--egress", status=1).stderr
    run(mira, "up", file, "--name", "without", "--no-services")
    run(mira, "up", file, "--name", "with")

    def files(lab):
        return run(mira, "ssh", lab, "a", "--", "ls").stdout.split()

    eventually(lambda: files("with") == ["mark"], "the start-up service")
    assert files("without") == []
    for lab in ("with", "without"):
        run(mira, "down", lab)
