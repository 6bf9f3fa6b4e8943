"""`kill -9` of the server at random moments of a load from every API."""

import time
from contextlib import closing

from support.site import Site

from ._trial import Trial

KILLS = 500
# With this probability the next server is killed too, within so many seconds of its start.
AGAIN, AGAIN_WITHIN = 0.2, 0.05
LOGIN_EVERY = 25


def measure(seed, scale):
    yield from run(seed, round(KILLS * scale), with_nodes=False)


def run(seed, kills, *, with_nodes, rootless=False):
    with closing(Site(Trial.SETTINGS, rootless=rootless)) as site:
        trial, in_recovery = Trial(site.start(), seed), 0
        for kill in range(1, kills + 1):
            with trial.annotate_failure(f"at kill {kill} of seed {seed}"):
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
    yield "Unanswered changes, each whole or absent", trial.unanswered
    if not with_nodes:
        yield "Times that an untouched node kept its processes", trial.host_check.nodes_kept
