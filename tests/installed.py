"""The main job, with an installed binary. `tests/run install` runs this."""

import pytest

from support import BINARY, ROOT


def test_an_installed_binary_builds_an_example_by_its_name(new_site):
    if BINARY.is_relative_to(ROOT):
        pytest.fail(f"{BINARY} is in the checkout: use `tests/run install`")
    site = new_site()
    site.run("up", "triangle", "--name", "lab")
    first, *others = [node["id"] for node in site.json("ls", "lab")["nodes"]]
    assert len(others) == 2
    for other in others:
        site.run("ssh", "lab", first, "--", "ping", "-c1", "-w30", other)
    site.run("down", "lab")
    assert site.json("ls") == []
