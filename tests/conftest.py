import contextlib

import pytest

from support.drivers import DRIVERS

# These need a second binary or a virtual machine. They are collected only when named, as
# `tests/run upgrade` and `tests/run stock` do.
collect_ignore = ["upgrade", "stock"]


def pytest_addoption(parser):
    parser.addoption("--driver", choices=DRIVERS, default="local", help="what runs the nodes")


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """Tests on a cluster mostly wait, so three files run at once, each worker on a cluster of its
    own. They are taken in order, which puts the slow faults first. `-n 0` runs one at a time."""
    options = config.option
    is_worker = hasattr(config, "workerinput")
    if options.driver == "lxd" and options.numprocesses is None and not is_worker:
        options.numprocesses, options.dist, options.loadscopereorder = 3, "loadfile", False


def pytest_collection_modifyitems(config, items):
    """A cluster runs the tests marked `drivers` or `cluster`. Elsewhere, all but `cluster`."""
    on_cluster = config.getoption("driver") == "lxd"

    def belongs(item):
        if item.get_closest_marker("cluster"):
            return on_cluster
        return not on_cluster or (item.get_closest_marker("drivers") and not is_local_mode(item))

    def is_local_mode(item):
        """Only the local driver runs without root, or keeps files in plain folders."""
        given = item.callspec.params if hasattr(item, "callspec") else {}
        return given.get("rootless") or any(it in ("rootless", "plain") for it in given.values())

    config.hook.pytest_deselected(items=[item for item in items if not belongs(item)])
    items[:] = filter(belongs, items)


def pytest_terminal_summary(terminalreporter, config):
    if config.getoption("driver") != "lxd":
        notice = "NOT RUN: the tests on an LXD cluster. `tests/run cluster` runs them"
        terminalreporter.write_sep("!", notice, yellow=True, bold=True)


@pytest.fixture(scope="session")
def driver(pytestconfig):
    with contextlib.closing(DRIVERS[pytestconfig.getoption("driver")]()) as chosen:
        yield chosen


@pytest.fixture(scope="session")
def site(driver):
    """A running site with the default settings, shared by tests that only add slices and users."""
    with contextlib.closing(driver.site(nodes=440)) as shared:
        yield shared.start()


@pytest.fixture
def new_site(driver):
    """Makes sites of the test's own, not yet started, and removes them after it."""
    with contextlib.ExitStack() as stack:
        yield lambda *args, **options: stack.enter_context(
            contextlib.closing(driver.site(*args, **options))
        )


@pytest.fixture(scope="session")
def alice(site):
    return site.user("alice")


@pytest.fixture(scope="session")
def bob(site):
    return site.user("bob")


@pytest.fixture
def new_slice(alice):
    """Registers slices at the shared site, alice's by default, and deletes them after the test."""
    made = []

    def register(user=alice, **members):
        made.append(user.slice(**members))
        return made[-1]

    yield register
    for slice_ in made:
        slice_.call("DeleteSlice", blocking=True)
