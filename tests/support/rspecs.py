"""Writing small requests, and reading manifests."""

from xml.etree import ElementTree

GENI3 = "http://www.geni.net/resources/rspec/3"
PROTOGENI2 = "http://www.protogeni.net/resources/rspec/2"


def request(nodes, links=None, *, inside=None, namespace=GENI3, attributes=""):
    """`links` maps a link's name to its nodes; an interface is named `<node>:<link>`.

    `inside` maps a node's or a link's name to further XML for its element.
    """
    links, inside = links or {}, inside or {}
    parts = [f'<rspec xmlns="{namespace}" type="request" {attributes}>']
    for node in nodes:
        on = [link for link, members in links.items() if node in members]
        interfaces = "".join(f'<interface client_id="{node}:{link}"/>' for link in on)
        parts.append(f'<node client_id="{node}">{inside.get(node, "")}{interfaces}</node>')
    for link, members in links.items():
        refs = "".join(f'<interface_ref client_id="{node}:{link}"/>' for node in members)
        parts.append(f'<link client_id="{link}">{refs}{inside.get(link, "")}</link>')
    return "\n".join([*parts, "</rspec>"])


def lan(count):
    """Nodes `n1`, `n2`... on one LAN."""
    nodes = [f"n{number}" for number in range(1, count + 1)]
    return request(nodes, {"lan": nodes})


SINGLE = request(["a"])
PAIR = request(["a", "b"], {"ab": ["a", "b"]})


class Manifest:
    def __init__(self, text):
        self.text = text
        self.root = ElementTree.fromstring(text)
        self.nodes = {node.get("client_id"): node for node in self.root.findall("{*}node")}
        self.links = {link.get("client_id"): link for link in self.root.findall("{*}link")}

    def sliver(self, name):
        return {**self.links, **self.nodes}[name].get("sliver_id")

    def login(self, node, username):
        logins = self.nodes[node].findall("{*}services/{*}login")
        return next(login.attrib for login in logins if login.get("username") == username)

    def addresses(self, node):
        return [ip.get("address") for ip in self.nodes[node].findall("{*}interface/{*}ip")]
