"""The short forms of the race tests."""

import contextlib

import pytest

from soak import races
from soak.races import Crowd
from support.site import Site


@pytest.fixture(scope="module")
def crowd():
    with contextlib.closing(Site(races.SETTINGS)) as site, contextlib.closing(Crowd(site)) as made:
        yield made


@pytest.mark.parametrize("stampede", races.STAMPEDES, ids=lambda it: it.__name__)
def test_a_stampede_has_the_right_winners(crowd, stampede):
    stampede(crowd)


def test_a_scramble_neither_oversells_nor_sticks_nor_leaks(crowd):
    granted, refused, moments = crowd.scramble(seed=1, steps=5)
    assert granted and refused and moments


def test_a_class_that_starts_one_lab_at_once_all_get_it(new_site):
    races.start_a_class(new_site().start())
