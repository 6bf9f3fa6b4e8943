"""Small inputs that would cost much: each is refused, with the limit named."""

import gzip
import json
import lzma
import tarfile
import zlib
from pathlib import Path

import pytest

from support import rspecs
from support.images import entry
from support.oneflow import Flow, action, role
from support.user import value

LEVELS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))
LAUGHS = f'<!DOCTYPE a [<!ENTITY e0 "ha">{LEVELS}]>'


def peak_mib(site):
    status = Path(f"/proc/{site.server.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) >> 10


def test_documents_are_refused_within_a_cap_on_memory(new_site):
    site = new_site().start()
    user = site.user()
    made, before = user.slice(), peak_mib(site)
    wide = "<a" + "".join(f' a{n}=""' for n in range(20_000)) + "/>"
    archives = f'<rspec><node client_id="a" tarfiles="{"/ u " * 500_000}"/></rspec>'
    for method, member, text, words in [
        ("GetTicket", "rspec", LAUGHS + "<rspec>&e9;</rspec>", "DOCTYPE"),
        ("GetTicket", "rspec", "<rspec>" + "<a>" * 100_000, "levels of nesting"),
        ("GetTicket", "rspec", wide, "attributes"),
        ("GetTicket", "rspec", archives, "services on a node"),
        ("RedeemTicket", "ticket", LAUGHS + "<a>&e9;</a>", "XML"),
        ("RedeemTicket", "ticket", wide, "attributes"),
        ("RedeemTicket", "ticket", "<a>" + "<a/>" * 700_000 + "</a>", "elements"),
        ("SliverStatus", "credentials", [LAUGHS + "<a>&e9;</a>"], "XML"),
        ("SliverStatus", "credentials", [wide], "attributes"),
        ("SliverStatus", "credentials", ["<a/>".ljust(300_000)], "262144"),
    ]:
        reply = made.call(method, **{member: text})
        assert reply["code"] != 0 and words in reply["output"], (member, reply["output"])

    flow, crowd = Flow(user), json.dumps({"a": [{"b": 0}] * 200_000})
    assert "100000 values" in flow.call("POST", "/service_template", crowd.encode(), status=400)
    path, inner = flow.template(role("a")), action("update", template_json=crowd)
    assert "100000 values" in flow.call("POST", f"{path}/action", inner, status=400)
    assert peak_mib(site) - before < 100


def test_nothing_that_a_client_sends_is_inflated(alice, new_slice):
    bomb = zlib.compress(rspecs.SINGLE.encode().ljust(20 << 20))
    assert new_slice().call("GetTicket", rspec=bomb)["code"] != 0
    headers = {"Content-Encoding": "gzip"}
    reply = alice.http("POST", "/tessera/v1/tokens", gzip.compress(b"{}"), headers=headers)
    assert reply.status == 400


def test_a_slice_keeps_only_so_much_of_its_requests(alice, new_slice):
    made = new_slice()
    credentials = [{"geni_type": "geni_sfa", "geni_version": "3", "geni_value": made.credential}]
    with alice.proxy("/protogeni/xmlrpc/am/3.0") as am:
        padded = (rspecs.request([name]).ljust(6 << 20) for name in "abc")
        replies = [am.Allocate(made.urn, credentials, text, {}) for text in padded]
    assert [reply["code"]["geni_code"] == 0 for reply in replies] == [True, True, False]
    assert "16 MiB" in replies[-1]["output"]


def test_a_user_registers_only_so_many_slices(new_site):
    site = new_site({"limits.registrations_per_user": 2}).start()
    user = site.user()
    first, _ = user.slice(), user.slice()
    other = site.user()
    value(user.sa.BindToSlice(credential=first.credential, urn=other.name))
    refusal = user.sa.Register(credential=user.credential, type="Slice", hrn="third")
    assert refusal["code"] != 0 and "0 free of 2" in refusal["output"]
    assert other.slice() and other.slice()


def header(**fields):
    return entry("big", **fields)[0].tobuf(tarfile.GNU_FORMAT)


def with_dictionary_of_4_gib(packed):
    block = bytearray(packed[12:20])
    block[4] = 40
    return packed[:12] + block + zlib.crc32(block).to_bytes(4, "little") + packed[24:]


@pytest.mark.parametrize(
    ("archive", "words"),
    [
        (lambda: gzip.compress(header(size=1 << 40) + bytes(1 << 20)), "unpacks to over"),
        (
            lambda: gzip.compress(
                header(type=tarfile.GNUTYPE_LONGNAME, size=1 << 32) + bytes(2**21)
            ),
            "over 1 MiB",
        ),
        (lambda: with_dictionary_of_4_gib(lzma.compress(header(), preset=0)), "memory"),
    ],
    ids=["file", "name", "dictionary"],
)
def test_an_image_is_measured_before_it_is_unpacked(site, tmp_path, archive, words):
    (tmp_path / "bomb").write_bytes(archive())
    assert words in site.run("image", "import", tmp_path / "bomb", status=1).stderr
