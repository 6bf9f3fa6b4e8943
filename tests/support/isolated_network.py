"""Two network namespaces with no route out: a host for a site, and a stand-in for the outside.

Both run `outside_hosts.py`, so a test can tell which addresses a node reaches.
"""

import contextlib
import subprocess
import sys

from . import ROOT

HOST, HOST_PRIVATE = "203.0.113.1", "10.77.0.1"
PUBLIC, DENIED, ALLOWED, PRIVATE = "203.0.113.10", "203.0.113.11", "10.77.0.10", "10.78.0.10"
STUB_RESOLVER = "127.0.0.53"

FETCH = """
import sys, urllib.request
for host in sys.argv[1:]:
    try:
        print(urllib.request.urlopen(f"http://{host}/", timeout=30).read().decode())
    except OSError as error:
        print(error)
"""


@contextlib.contextmanager
def isolated_host(folder):
    """Yields the command prefix that enters the host's namespace. It needs root."""
    resolv_conf = folder / "resolv.conf"
    resolv_conf.write_text(f"nameserver {STUB_RESOLVER}\n")
    with contextlib.ExitStack() as stack:

        def start(*argv):
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            process = stack.enter_context(subprocess.Popen(argv, **pipes))
            assert process.stdout.readline()
            return process.pid

        def configure(pid, addresses, script):
            enter = ["nsenter", f"--target={pid}", "--net", "--mount"]
            script += "; ip link set lo up; ip link set wire up"
            for address in addresses:
                script += (
                    f"; ip address add {address}/{12 if address[:3] == '10.' else 24} dev wire"
                )
            subprocess.run([*enter, "sh", "-ec", script], check=True)
            return enter

        host, world = (start("unshare", "-nm", "sh", "-c", "echo; cat") for _ in range(2))
        own, others = [HOST, HOST_PRIVATE], [PUBLIC, DENIED, ALLOWED, PRIVATE]
        enter = configure(
            host,
            own,
            f"ip link add wire type veth peer name wire netns {world}; "
            f"mount --bind {resolv_conf} /etc/resolv.conf; "
            "echo 0 65534 > /proc/sys/net/ipv4/ping_group_range",
        )
        outside_hosts = [sys.executable, ROOT / "tests" / "support" / "outside_hosts.py"]
        start(*configure(world, others, "true"), *outside_hosts, *others)
        start(*enter, *outside_hosts, *own, STUB_RESOLVER)
        everyone = [*own, *others, STUB_RESOLVER]
        said = subprocess.check_output([*enter, sys.executable, "-c", FETCH, *everyone], text=True)
        assert said.splitlines() == [f"this is {address}" for address in everyone]
        yield enter
