"""Requests that name a cluster's machines, and readers of placement and free capacity."""

import json
from xml.etree import ElementTree

from . import rspecs
from .client import ask_as_operator
from .user import value

WHOLE = 'exclusive="true"'


def on(machine):
    return f'component_id="urn:publicid:IDN+localhost+node+{machine}"'


def asking(links=None, inside=None, **nodes):
    """A request whose nodes have these attributes, as in `asking(a=on("m1"), b=WHOLE, c="")`."""
    return _with_attributes(rspecs.request(nodes, links, inside=inside), nodes)


def pinned(rspec, **members):
    """Has nodes run on members of a cluster, as in `pinned(PAIR, a="m1")`."""
    return _with_attributes(rspec, {node: on(member) for node, member in members.items()})


def _with_attributes(rspec, nodes):
    for name, attributes in nodes.items():
        rspec = rspec.replace(f'<node client_id="{name}"', f'<node client_id="{name}" {attributes}')
    return rspec


def places(document):
    """Each node's machine in a manifest or a ticket."""
    root = ElementTree.fromstring(document)
    root = root if root.tag.endswith("rspec") else root.find(".//{*}rspec")
    nodes = root.findall("{*}node")
    return {it.get("client_id"): it.get("component_id").rpartition("+")[2] for it in nodes}


def advertised(user, **options):
    """The advertisement's elements, by their machines' names."""
    text = value(user.cm.DiscoverResources(credentials=[user.credential], **options))
    return {it.get("component_name"): it for it in ElementTree.fromstring(text).findall("{*}node")}


def free_slots(user):
    return {name: int(it.find("{*}slots").get("free")) for name, it in advertised(user).items()}


def overview(site):
    """Why the cluster is out of reach, if it is, and its machines by name."""
    cluster = json.loads(ask_as_operator(site, "/tessera/v1/cluster"))
    return cluster["outage"], {machine["name"]: machine for machine in cluster["machines"]}
