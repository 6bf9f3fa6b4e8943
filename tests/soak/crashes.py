"""`kill -9` of the server at random moments of a load from every API."""

import time
from contextlib import closing

from support.site import Site

from ._trial import Trial

KILLS = 500
# So often the next server is killed too, within this long of starting to mend things.
AGAIN, AGAIN_WITHIN = 0.2, 0.05
LOGIN_EVERY = 25


def measure(seed, scale):
    yield from run(seed, round(KILLS * scale), with_nodes=False)


def run(seed, kills, *, with_nodes, rootless=False):
    with closing(Site(Trial.SETTINGS, rootless=rootless)) as site:
        trial, in_recovery = Trial(site.start(), seed), 0
        for kill in range(1, kills + 1):
            with trial.noting(f"at kill {kill} of seed {seed}"):
                trial.crash(with_nodes)
                while site.start() and trial.random.random() < AGAIN:
                    time.sleep(trial.random.uniform(0, AGAIN_WITHIN))
                    trial.kill(with_nodes)
                    in_recovery += 1
                trial.check()
                if kill % LOGIN_EVERY == 0:
                    trial.check_bystander()
        trial.finish()
    assert all(actor.acknowledged for actor in trial.actors) or kills < LOGIN_EVERY
    yield "Kills under load", kills
    yield "Further kills during recovery", in_recovery
    yield "Acknowledged changes, none lost", len(trial.acknowledged)
    yield "Unanswered changes, each whole or absent", trial.in_doubt
    if not with_nodes:
        yield "Times that an untouched node kept its processes", trial.census.nodes_kept
