"""The tests here share one emulated Debian machine. `tests/run stock` builds the packages first."""

import os
from pathlib import Path

import pytest

from support import stock_image
from support.stock import Machine

# Leaves the machine as it was built, but for the modules that have been loaded.
RESET = r"""
systemctl stop tessera || true
loginctl disable-linger mira
loginctl kill-user --signal KILL mira || true
systemctl stop user@1000.service
while pkill --signal KILL --exact tessera; do sleep 0.2; done
while pkill --signal KILL --exact tessera-keeper; do sleep 0.2; done
systemctl stop tessera.slice
systemctl disable tessera || true
systemctl reset-failed
rm -rf /var/lib/{tessera,new} /etc/systemd/system/tessera* /etc/systemd/logind.conf.d
rm -rf /{root,home/mira}/{.local,.config,work}
find /usr/local -name '*tessera*' -prune -exec rm -r {} +
systemctl daemon-reload
"""


@pytest.fixture(scope="session")
def machine():
    """The machine, with the package and the archive in mira's home, where the manual has them."""
    built = Path(os.environ["TESSERA_STOCK"])
    image = stock_image.build(built / "images", os.environ.get("TESSERA_SUITE", "bookworm"))
    packages = [*built.glob("debian/*"), *built.glob("tarball/*")]
    files = {f"target/{file.relative_to(built)}": file for file in packages}
    if released := os.environ.get("TESSERA_RELEASED"):
        files["target/released"] = released
    with Machine(image, files) as booted:
        yield booted


@pytest.fixture
def bare(machine):
    """The machine, for a test that installs Tessera itself."""
    machine.root.run("dpkg --purge tessera")
    yield machine
    machine.root.run(RESET)


@pytest.fixture
def installed(machine):
    """The machine, with the package installed and no site."""
    machine.root.run("test -e /usr/bin/tessera || dpkg -i /home/mira/target/debian/*.deb")
    yield machine
    machine.root.run(RESET)


@pytest.fixture
def root(installed):
    return installed.root


@pytest.fixture
def mira(installed):
    with installed.login("mira") as login:
        yield login
