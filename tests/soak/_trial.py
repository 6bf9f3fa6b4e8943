"""A site under the actors' load, with methods to crash it and to check it afterwards."""

import contextlib
import os
import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from support import eventually, rspecs
from support.client import Lost
from support.host_check import HostCheck
from support.leftovers import helpers, site_processes
from support.volumes import Volume, mount

from . import _actors

# A kill comes after up to this many calls, and then up to this long.
MOST_CALLS, LONGEST_DELAY = 40, 0.02
# Each actor rests for up to this long between calls, so that nodes also get to finish booting.
LONGEST_REST = 0.02


class Trial:
    """`site` has `SETTINGS` and is running. It also gets a slice that no actor touches."""

    SETTINGS = _actors.SETTINGS

    def __init__(self, site, seed):
        self.site, self.random, self.host_check = site, random.Random(seed), HostCheck(site)
        self.admin = site.user("ada", "--admin")
        self.volume = Volume(self.admin, name="kept")
        inside = {"a": mount("kept", "/kept")}
        rspec = rspecs.request(["a", "b"], {"ab": ["a", "b"]}, inside=inside)
        self.bystander = self.admin.slice("bystander").create(rspec)
        self.bystander.ssh("a", "echo own >file; echo shared >/kept/file")
        self.actors = _actors.all_actors(self.admin, seed)
        self.unanswered = 0
        self.check()

    @property
    def acknowledged(self):
        return [exchange for actor in self.actors for exchange in actor.acknowledged]

    @contextlib.contextmanager
    def load(self, calls, ended_by=()):
        """Runs the block once the actors have made so many calls, and while they make more.

        An actor stops at an exception in `ended_by`. Yields the list that collects those.
        """
        made, is_over, endings = threading.Semaphore(0), threading.Event(), []

        def work(actor):
            try:
                while not is_over.wait(actor.random.uniform(0, LONGEST_REST)):
                    actor.step()
                    made.release()
            except ended_by as ending:
                endings.append(ending)

        with ThreadPoolExecutor(len(self.actors)) as threads:
            workers = [threads.submit(work, actor) for actor in self.actors]
            try:
                for _ in range(calls):
                    while not made.acquire(timeout=0.1) and not all(it.done() for it in workers):
                        pass
                yield endings
            finally:
                is_over.set()
        for actor, worker in zip(self.actors, workers, strict=True):
            actor.client.close()
            worker.result()

    @contextlib.contextmanager
    def at_random_moment(self):
        """Runs the block, which must end the server, at a random moment of the load."""
        with self.load(self.random.randint(1, MOST_CALLS), ended_by=Lost) as lost:
            time.sleep(self.random.uniform(0, LONGEST_DELAY))
            assert not lost, "a call was lost before the kill"
            yield

    @contextlib.contextmanager
    def annotate_failure(self, where):
        """Adds `where` and the server's last warnings to an exception raised in the block."""
        try:
            yield
        except Exception as fault:
            fault.add_note("\n".join([where, *self.site.warnings()[-20:]]))
            raise

    def crash(self, with_nodes):
        with self.at_random_moment():
            self.kill(with_nodes)

    def kill(self, with_nodes, meanwhile=lambda: None):
        """`meanwhile` is called between the server's end and the nodes'."""
        assert self.site.server.poll() is None, self.site.log.read_text()[-2000:]
        self.site.kill()
        self.host_check.remember_cgroups()
        meanwhile()
        if with_nodes:
            eventually(self._kill_helpers, "every node to end")
            self.host_check.inits.clear()

    def check(self):
        """The host, the records and the actors' expected states all agree."""
        records = self.host_check.wait_until_consistent()
        for actor in self.actors:
            self.unanswered += len(actor.unanswered)
            actor.check(records)
            actor.client.close()

    def check_bystander(self):
        said = self.bystander.ssh("a", "ping -c1 -w30 b >/dev/null && cat file /kept/file")
        assert said.split() == ["own", "shared"]

    def finish(self):
        """Removes everything, which must leave nothing."""
        self.check_bystander()
        for volume in self.admin.http("GET", "/volumes").json:
            self.admin.http("DELETE", f"/volumes/{volume['uuid']}?force=true")
        eventually(lambda: self.admin.http("GET", "/volumes").json == [], "the volumes to go")
        self.site.stop()
        self.site.run("stop", "--destroy")
        self.host_check.assert_nothing_is_left()

    def _kill_helpers(self):
        """A node's processes end with `tessera-keeper`, whose PID namespace contains them."""
        processes = site_processes(self.site)
        for helper in helpers(self.site):
            with contextlib.suppress(ProcessLookupError):
                os.kill(helper.pid, signal.SIGKILL)
        eventually(lambda: not any(it.alive for it in processes), "the keeper to end")
        return not processes
