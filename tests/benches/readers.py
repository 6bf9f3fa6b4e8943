"""What each parser costs in CPU time, for an input and for one ten times as large.

The larger is near a limit. Each figure is the least of a few tries, with the cost of the call.
"""

import contextlib
import gzip
import http.client
import json
import resource
import time
import xmlrpc.client
from urllib.parse import urlencode

from support import images
from support.oneflow import role
from support.site import Site

from . import Row, duration

MOST = 20
CM = "/protogeni/xmlrpc/cm"


def measure():
    with contextlib.closing(Site()) as site:
        readers = Readers(site.start())
        for what, size, cost in readers.all():
            small, large = (min(cost(count) for _ in range(3)) for count in (size // 10, size))
            figure = f"{duration(large)}, {large / small:.1f} times a tenth of it"
            yield Row(what.format(f"{size:,}"), figure, f"under {MOST} times", large < MOST * small)


def each(form, count):
    return "".join(form.format(number, number + 1) for number in range(count))


def rspec(body):
    return f'<rspec xmlns="http://www.geni.net/resources/rspec/3" type="request">{body}</rspec>'


def lan(count):
    nodes = each('<node client_id="n{0}"><interface client_id="n{0}:0"/></node>', count)
    members = each('<interface_ref client_id="n{0}:0"/>', count)
    return rspec(f'{nodes}<link client_id="lan">{members}</link>')


def chain(count):
    node = (
        '<node client_id="n{0}"><interface client_id="l{0}"/><interface client_id="r{0}"/></node>'
    )
    link = '<link><interface_ref client_id="r{0}"/><interface_ref client_id="l{1}"/></link>'
    return rspec(each(node, count) + each(link, count - 1))


def padded(count):
    return rspec('<node client_id="a"/>' + each('<e{0} xmlns="urn:x{0}">&amp;</e{0}>', count))


class Readers:
    def __init__(self, site):
        self.site, self.user = site, site.user()
        self.slice = self.user.slice()
        self.link = http.client.HTTPSConnection("localhost", site.port, context=self.user.context)

    def all(self):
        """Each reader: its name, the size to try, and what an input of a given size costs."""
        xml, text = self.argument, self.signed
        member = "<member><name>m{0}</name><value>1</value></member>"
        return [
            ("XML-RPC: {} entities", 1_000_000, lambda n: xml("&lt;" * n)),
            ("XML-RPC: {} members", 100_000, lambda n: xml(f"<struct>{each(member, n)}</struct>")),
            ("XML-RPC: {} attributes", 50_000, lambda n: xml(f"<i4{attributes(n)}>1</i4>")),
            ("XML-RPC: {} namespaces", 50_000, lambda n: xml(f"<i4{namespaces(n)}>1</i4>")),
            ("RSpec: a LAN of {} nodes", 5000, lambda n: self.check(lan(n))),
            ("RSpec: a chain of {} nodes", 5000, lambda n: self.check(chain(n))),
            ("RSpec to ticket: {} extensions", 100_000, lambda n: self.ticket(padded(n))),
            ("Credential: {} elements", 8000, lambda n: text("credentials", "", "<a/>" * n)),
            ("Credential: {} attributes", 20_000, lambda n: text("credentials", attributes(n))),
            ("Credential: {} namespaces", 10_000, lambda n: text("credentials", namespaces(n))),
            ("Ticket: {} elements", 500_000, lambda n: text("ticket", "", "<a/>" * n)),
            ("Ticket: {} attributes", 50_000, lambda n: text("ticket", attributes(n))),
            ("Ticket: {} namespaces", 20_000, lambda n: text("ticket", namespaces(n))),
            ("JSON: {} members", 90_000, self.members),
            ("Query: {} parameters", 5000, lambda n: self.get("/volumes?" + each("p{0}=1&", n))),
            ("LDAP filter: {} terms", 120, self.filter),
            ("Predicate: {} comparisons", 120, self.predicate),
            ("OneFlow: a chain of {} roles", 100, self.roles),
            ("OneFlow: template text of {} vectors", 20_000, self.contents),
            ("Image: {} files", 5000, self.image),
            ("Backup: a restore of {} slices", 1000, self.restore),
        ]

    def request_cpu(self, method, path, body=None):
        """The server's CPU time for a request, which it must answer without an internal error."""
        clock = ~self.site.server.pid << 3 | 2  # What clock_getcpuclockid(3) gives.
        before = time.clock_gettime(clock)
        self.link.request(method, path, body)
        reply = self.link.getresponse()
        self.said = reply.read()
        assert reply.status < 500 and reply.status not in (401, 404, 413), self.said
        return time.clock_gettime(clock) - before

    def get(self, path):
        return self.request_cpu("GET", path)

    def call(self, method, **members):
        members = {"slice_urn": self.slice.urn, "credentials": [self.slice.credential], **members}
        return self.request_cpu("POST", CM, xmlrpc.client.dumps((members,), method).encode())

    def argument(self, value):
        call = xmlrpc.client.dumps(({"x": "VALUE"},), "GetVersion")
        return self.request_cpu("POST", CM, call.replace("<string>VALUE</string>", value).encode())

    def signed(self, member, attributes, content=""):
        document = f"<signed-credential{attributes}>{content}</signed-credential>"
        if member == "ticket":
            return self.call("RedeemTicket", ticket=document)
        return self.call("SliverStatus", credentials=[document])

    def ticket(self, text):
        cost = self.call("GetTicket", rspec=text)
        ((reply,), _) = xmlrpc.client.loads(self.said)
        assert reply["code"] == 0, reply
        self.slice.delete()
        return cost

    def members(self, count):
        return self.request_cpu("POST", "/volumes", json.dumps({f"m{n}": n for n in range(count)}))

    def filter(self, count):
        return self.get("/packages?" + urlencode({"filter": f"(|{each('(name=a*{0})', count)})"}))

    def predicate(self, count):
        either = {"or": [{"eq": ["size", size]} for size in range(count)]}
        return self.get("/volumes?" + urlencode({"predicate": json.dumps(either)}))

    def template(self, roles):
        cost = self.request_cpu(
            "POST", "/service_template", json.dumps({"name": "t", "roles": roles})
        )
        assert b"DOCUMENT" in self.said, self.said
        return cost

    def roles(self, count):
        names = [f"r{number}" for number in range(count)]
        return self.template([role(name, parents=names[:at][-2:]) for at, name in enumerate(names)])

    def contents(self, count):
        return self.template([role("a", vm_template_contents="DISK=[A=1] " * count)])

    def check(self, text):
        return command_cpu(self.site, "rspec", "check", self.file(text.encode()))

    def image(self, count):
        files = [images.entry(f"d{number % 50}/f{number}") for number in range(count)]
        archive = self.file(gzip.compress(images.tar([images.entry("bin/sh"), *files]), 1))
        cost = command_cpu(self.site, "image", "import", archive, "--name", "many")
        self.site.run("image", "rm", "many")
        return cost

    def restore(self, count):
        backup = self.site.home / f"backup-{count}"
        if not backup.exists():
            for _ in range(count * 9 // 10 if any(self.site.home.glob("backup-*")) else count):
                self.user.slice()
            self.site.run("backup", backup)
        with contextlib.closing(Site()) as other:
            (other.data / "tessera.toml").unlink()
            return command_cpu(other, "restore", backup)

    def file(self, contents):
        path = self.site.home / "input"
        path.write_bytes(contents)
        return path


def attributes(count):
    return each(' a{0}=""', count)


def namespaces(count):
    return each(' xmlns:a{0}="u:{0}"', count)


def command_cpu(site, *args):
    """The CPU time of a command."""

    def used():
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = used()
    site.run(*args)
    return used() - before
