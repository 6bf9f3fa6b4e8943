"""The short forms of the race tests."""

import contextlib

import pytest

from soak import races
from soak.races import ClientGroup
from support.site import Site


@pytest.fixture(scope="module")
def group():
    with (
        contextlib.closing(Site(races.SETTINGS)) as site,
        contextlib.closing(ClientGroup(site)) as made,
    ):
        yield made


@pytest.mark.parametrize("race", races.RACES, ids=lambda it: it.__name__)
def test_a_race_has_the_right_winners(group, race):
    race(group)


def test_random_load_neither_oversells_nor_sticks_nor_leaks(group):
    granted, refused, moments = group.random_load(seed=1, steps=5)
    assert granted and refused and moments


def test_a_class_that_starts_one_lab_at_once_all_get_it(new_site):
    races.start_a_class(new_site().start())
