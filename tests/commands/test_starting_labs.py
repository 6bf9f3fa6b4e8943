"""Starting a lab, by `tessera up` or the JSON API. A refusal says why, and leaves nothing."""

import base64
import re

import pytest

from support import rspecs
from support.user import value


@pytest.fixture
def lab(tmp_path):
    path = tmp_path / "lab.xml"
    path.write_text(rspecs.SINGLE)
    return path


def up(user, *args, **options):
    return user.site.run("up", *args, "--as", user.folder, **options)


def start(user, name, rspec, **members):
    body = {"base64": base64.b64encode(rspec.encode()).decode(), **members}
    return user.http("POST", f"/tessera/v1/slices/{name}/start", body)


def test_a_refused_start_leaves_its_name_free(new_site, lab, tmp_path):
    site = new_site({"limits.nodes_per_user": 1}).start()
    mira, noor = site.user(), site.user()
    (tmp_path / "pair.xml").write_text(rspecs.PAIR)

    assert "ask for fewer" in up(mira, tmp_path / "pair.xml", "--name", "lab", status=1).stderr
    assert "egress is off" in up(mira, lab, "--egress", status=1).stderr
    assert start(mira, "lab", rspecs.PAIR).status == 409
    assert start(mira, "lab", rspecs.SINGLE, egress=True).status == 403

    up(noor, lab, "--name", "lab")


def test_only_a_slice_that_is_up_is_called_so(site, new_slice, alice, lab):
    slice_ = new_slice()
    ticket = value(slice_.call("GetTicket", rspec=rspecs.SINGLE))
    said = up(alice, lab, "--name", slice_.name, status=1).stderr
    assert "already has a ticket" in said and "already up" not in said
    assert "(request " in said

    value(slice_.call("ReleaseTicket", ticket=ticket))
    up(alice, lab, "--name", slice_.name)
    assert "already up" in up(alice, lab, "--name", slice_.name, status=1).stderr


def test_files_whose_long_names_start_alike_get_slices_of_their_own(new_site, tmp_path):
    site = new_site().start()
    files = [tmp_path / f"networking-assignment-part-{part}.xml" for part in (1, 2)]
    for file, rspec in zip(files, [rspecs.SINGLE, rspecs.PAIR], strict=True):
        file.write_text(rspec)
    mira, noor = site.user("mira"), site.user("noor")

    for user, cut in [(mira, "networking-assignme"), (noor, "networking-ass-noor")]:
        names = [site.json("up", file, "--as", user.folder)["name"] for file in files]
        assert names[0] == cut and re.fullmatch("networking-ass-[0-9a-f]{4}", names[1])
        for file, name in zip(files, names, strict=True):
            assert f"{name} is already up: choose another name" in up(user, file, status=1).stderr
    site.run("down", cut, "--as", noor.folder)
    assert f"{names[1]} is already up" in up(noor, files[1], status=1).stderr

    # A name that was not cut belongs to one file, even if that has been edited.
    (short := tmp_path / "short.xml").write_text(rspecs.SINGLE)
    up(mira, short)
    short.write_text(rspecs.PAIR)
    assert "short is already up" in up(mira, short, status=1).stderr


def test_the_json_api_takes_the_options_of_up(new_site):
    site = new_site().start()
    mira, noor = site.user(), site.user()
    service = '<services><execute shell="sh" command="true"/></services>'
    rspec = rspecs.request(["a"], inside={"a": service})

    first = start(mira, "lab", rspec).json["slice"]
    assert (first["name"], first["nodes"][0]["services"]) == ("lab", 1)
    assert start(noor, "lab", rspec).status == 409
    second = start(noor, "lab", rspec, no_services=True, rename_if_taken=True).json["slice"]
    assert (second["name"], second["nodes"][0]["services"]) == (f"lab-{noor.name}", 0)


def test_the_advice_for_a_projects_slice_names_that_slice(new_site, lab):
    user = new_site().start().user()
    urn = "urn:publicid:IDN+localhost:course+slice+lab"
    up(user, lab, "--name", urn)
    assert f"`tessera down {urn}`" in up(user, lab, "--name", urn, status=1).stderr


def test_up_takes_a_file_near_the_size_limit(new_slice, alice, lab):
    lab.write_text(f"{rspecs.SINGLE}<!--{'x' * (7 << 20)}-->")
    up(alice, lab, "--name", new_slice().name)
