import contextlib

import pytest

from support.site import Site


@pytest.fixture(scope="session")
def site():
    """A running site with the default settings, shared by tests that only add slices and users."""
    with contextlib.closing(Site(nodes=440)) as shared:
        yield shared.start()


@pytest.fixture
def new_site():
    """Makes sites of the test's own, not yet started, and removes them after it."""
    with contextlib.ExitStack() as stack:
        yield lambda *args, **options: stack.enter_context(
            contextlib.closing(Site(*args, **options))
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
