"""Labs on the stock machine. `tessera` is the start of a command, such as `sudo tessera`."""

import shlex

SERVICE = "/var/lib/tessera"
OWN = "~/.local/share/tessera"
SMALL_NODES = "[nodes]\nmemory_mib = 64\nprocesses = 40\n"
NOTHING_RUNS = "! pgrep -a '^tessera|^guest$'"


class Lab:
    def __init__(self, login, tessera="tessera", name="triangle"):
        self.login, self.tessera, self.name = login, tessera, name

    def up(self, source="triangle"):
        """Returns the notes that `up` printed."""
        said = self.login.said(f"{self.tessera} up {source} --name {self.name}")
        return [line for line in said.splitlines() if line.startswith("note: ")]

    def run(self, script, node="a", **options):
        command = f"{self.tessera} ssh {self.name} {node} -- {shlex.quote(script)}"
        return self.login.run(command, **options)

    def boot(self):
        """What tells one boot of the first node from another. The node must reach the second."""
        script = "ping -c1 -w60 b >/dev/null && cut -d' ' -f22 /proc/1/stat"
        return int(self.run(script).stdout)

    def assert_limited(self):
        """The limits are those of SMALL_NODES. Without them, both loads end by themselves."""
        self.run("head -c 150M /dev/zero | tail -c 150M >/dev/null", status=137)
        forks = "for i in $(seq 60); do sleep 20 & done"
        assert "fork" in self.run(f"sh -c '{forks}' 2>err >&2; cat err", node="b").stdout


def other_ports(first):
    """The settings of a further site on the machine, which takes a hundred ports."""
    return f"""
    server.listen = "127.0.0.1:{first}"
    volumes.nfs_port = {first + 1}
    gateway = {{ jump_port = 0, ports = [{first + 2}, {first + 99}] }}
    """


def start_service(root, settings=""):
    root.write(f"{SERVICE}/tessera.toml", settings)
    root.run("systemctl enable --now tessera")


def scopes(root):
    """The cgroups of all scopes that hold nodes."""
    return root.out("find /sys/fs/cgroup -name 'tessera-nodes-*' 2>/dev/null || true").split()


def warnings(login, tessera="tessera"):
    findings = login.json(f"{tessera} doctor")
    return [f"{it['topic']}: {it['text']}" for it in findings if it["verdict"] != "ok"]
