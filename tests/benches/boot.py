"""From CreateSliver to `ready`, with the server running."""

from contextlib import closing

from support import rspecs
from support.site import Site

from . import timed, under


def measure():
    with closing(Site()) as site:
        user = site.start().user()
        for count, limit in [(3, 0.5), (100, 3)]:
            seconds = [boot(user.slice(), rspecs.lan(count)) for _ in range(5)]
            yield under(f"{count} nodes on a LAN, from the call to ready", seconds, limit)


def boot(lab, rspec):
    seconds = timed(lambda: lab.create(rspec))
    lab.delete()
    return seconds
