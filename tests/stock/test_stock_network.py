"""The host's network settings that nodes depend on."""

import re

import pytest

from support import rspecs
from support.stock import from_manual
from support.stock_labs import OWN, Lab, warnings

DEFAULTS = """
sysctl -qw net.ipv4.neigh.default.gc_thresh2=512 net.ipv4.neigh.default.gc_thresh3=1024
sysctl -qw 'net.ipv4.tcp_allowed_congestion_control=reno cubic'
"""
# Sends a datagram to every member, and prints the number of them that it could not be sent to. All
# members start together, or the kernel would have time to evict the first ones' entries.
GREET = """
import os, socket, time
os.mkdir(f"work/started/{os.getpid()}")
while len(os.listdir("work/started")) < 40:
    time.sleep(1)
failures = 0
for host in range(1, 41):
    sender = socket.socket(type=socket.SOCK_DGRAM)
    sender.setsockopt(socket.IPPROTO_IP, 11, 1)  # IP_RECVERR, or UDP would hide the error
    try:
        sender.sendto(b"", (f"10.10.1.{host}", 9))
    except OSError:
        failures += 1
print(failures)
"""
# The frame claims to be IPv4, and has no valid header.
SEND = """
import socket
link = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
link.bind(("eth1", 0))
link.send(bytes.fromhex("ffffffffffff" "020000000001" "0800" "4500002e") + bytes(42))
"""


@pytest.fixture
def defaults(root):
    """Linux's own settings, in place of the package's."""
    root.run(DEFAULTS)
    yield
    root.run("systemctl restart systemd-sysctl")


def lan(root, members):
    root.write("work/lan.xml", rspecs.lan(members))
    return "work/lan.xml"


def failed_sends(root):
    """Has each node greet all the others. It enters their namespaces, as 40 logins are slow."""
    root.write("work/greet.py", GREET)
    root.run("rm -rf work/started; mkdir work/started")
    script = "pgrep -f 'guest init$' | xargs -P40 -I{} nsenter -n -t {} python3 -S work/greet.py"
    counts = root.out(script).split()
    assert len(counts) == 40
    return sum(map(int, counts))


def test_a_lan_of_forty_works_with_the_packages_settings(root):
    assert Lab(root).up(lan(root, 40)) == []
    assert failed_sends(root) == 0


def test_at_the_default_limit_up_names_the_sysctl_and_an_overflow_is_reported(root, defaults):
    assert Lab(root, name="small").up() == []
    root.run("tessera down small")
    [note] = Lab(root).up(lan(root, 40))
    assert "1560 neighbours" in note
    assert failed_sends(root) > 0
    root.wait(f"grep 'table of IPv4 neighbours overflowed' {OWN}/server.log")
    [warning] = warnings(root)
    assert "full table of IPv4 neighbours" in warning

    root.run(re.search("`(.*)`", note)[1])
    assert failed_sends(root) == 0
    assert warnings(root) == []


@pytest.mark.short
@pytest.mark.parametrize("way", ["sudo tessera", "tessera"])
def test_a_node_chooses_its_congestion_control_and_the_fabric_filters_nothing(root, mira, way):
    root.run("modprobe -r br_netfilter")
    lab = Lab(mira, way)
    lab.up()
    setting = "sudo sysctl -n net.ipv4.tcp_congestion_control"
    script = f"for it in bbr vegas cubic; do {setting}=$it >/dev/null; {setting}; done"
    assert lab.run(script).stdout.split() == ["bbr", "vegas", "cubic"]

    # No server is running when the module is loaded.
    mira.run(f"{way} stop")
    root.run("modprobe br_netfilter")
    in_fabric = "nsenter -n -t $(pgrep tessera-keeper)"
    root.wait(f"{in_fabric} grep -x 0 /proc/sys/net/bridge/bridge-nf-call-iptables")
    root.write("work/send.py", SEND)
    inits = root.out("pgrep -f 'guest init$'").split()
    nodes = {root.out(f"nsenter -u -t {pid} hostname").split(".")[0]: pid for pid in inits}

    def bad_headers():
        script = f"nsenter -n -t {nodes['b']} nstat -asz IpInHdrErrors"
        return int(root.out(script).split()[-2])

    before = bad_headers()
    root.run(f"nsenter -n -t {nodes['a']} python3 -S work/send.py")
    assert bad_headers() == before + 1


def test_doctor_names_what_allows_a_congestion_control(root, defaults):
    lab = Lab(root)
    lab.up()
    choose = "sudo sysctl -w net.ipv4.tcp_congestion_control=bbr"
    assert "not permitted" in lab.run(choose, status=None).stderr
    [advice] = [it["text"] for it in root.json("tessera doctor") if "congestion" in it["text"]]
    root.run("\n".join(re.findall("`(.*?)`", advice)))
    assert lab.run(choose).stdout.endswith("= bbr\n")


@pytest.mark.parametrize("user", ["root", "mira"])
def test_git_clones_onto_a_volume_that_is_mounted_as_the_manual_says(installed, user):
    [make] = from_manual("volapi.md", "Volumes (VOLAPI)")
    mount = from_manual("volapi.md", "Over NFS")[0]
    ready = "until volapi '/volumes?name=results' | grep -q '\"ready\"'; do sleep 1; done"
    with installed.login(user) as login:
        login.write("work/source/notes", "results\n")
        git = "git -c user.name=a -c user.email=a@localhost -c safe.directory='*'"
        login.run(f"cd work/source; git init; git add .; {git} commit -m Start")
        # The manual enrols a mira, so the machine's own user must get another name.
        Lab(login, "USER= tessera").up()
        try:
            login.run(f"cd work\n{make}\n{ready}\n{mount}")
            login.run(
                f"{git} clone work/source /mnt/results/copy; cd /mnt/results/copy; {git} fsck"
            )
            assert login.out("cat /mnt/results/copy/notes") == "results"
        finally:
            login.run("sudo umount /mnt/results", status=None)
