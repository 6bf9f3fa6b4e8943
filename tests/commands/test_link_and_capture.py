"""`tessera link` and `tessera capture`."""

import contextlib
import signal
import struct
import subprocess

import pytest

from support import eventually, rspecs
from support.shaped_links import pair, round_trips, shaping, throughput

PERFECT = {"capacity_kbit": None, "latency_us": 0, "loss": 0}


def link(lab, *args, **options):
    return lab.user.site.run("link", lab.name, *args, "--as", lab.user.folder, **options)


@pytest.mark.drivers
@pytest.mark.parametrize("rootless", [False, True])
def test_a_link_changes_under_a_running_node_and_stays_so(new_site, rootless):
    site = new_site(rootless=rootless).start()
    lab = site.user().slice().create(pair())
    identity = "cat /sys/class/net/eth1/ifindex /sys/class/net/eth1/carrier_changes"
    before = lab.ssh("a", identity)

    link(lab, "ab", "--latency", "25ms")
    assert min(round_trips(lab, "a", "b")) >= 50
    link(lab, "ab", "--latency", "0", "--capacity", "1mbit")
    assert 0 < throughput(lab, "a", "b") < 3
    link(lab, "ab", "--to", "b", "--loss", "100%")
    assert not round_trips(lab, "a", "b", 2, "-i 0.01 -W 0.3")
    link(lab, "ab", "--capacity", "0", "--loss", "0")
    assert throughput(lab, "a", "b", "-n 4M") > 3
    link(lab, "ab", "--from", "b", "--latency", "70")
    assert lab.ssh("a", identity) == before

    site.kill()
    site.start()
    assert "70 ms" in site.run("ls", lab.name).stdout
    lab.wait("ready")
    assert lab.call("RestartSliver")["code"] == 0
    lab.wait("ready")
    assert min(round_trips(lab, "a", "b")) >= 70


@pytest.mark.drivers
@pytest.mark.parametrize("asked", ["", shaping(latency=1)])
def test_a_link_that_is_down_has_no_carrier_even_after_a_reboot_or_a_thaw(new_slice, asked):
    lab = new_slice().create(pair(asked))
    assert "down" in link(lab, "ab", "down").stdout
    assert "NO-CARRIER" in lab.ssh("a", "ip link show eth1")
    assert lab.call("RestartSliver")["code"] == 0
    lab.wait("ready")
    assert "NO-CARRIER" in lab.ssh("a", "ip link show eth1")
    for call, members in [("RestartSliver", {}), ("Shutdown", {}), ("Shutdown", {"clear": True})]:
        assert lab.call(call, **members)["code"] == 0
    lab.wait("ready")
    assert "NO-CARRIER" in lab.ssh("b", "ip link show eth1")
    link(lab, "ab", "up")
    assert round_trips(lab, "a", "b", 1)


def test_a_figure_for_a_whole_lan_holds_between_any_two(site, new_slice):
    inside = {"lan": shaping("lan", "c:lan", latency=9, packet_loss=0.5)}
    lab = new_slice().create(rspecs.request("abc", {"lan": "abc"}, inside=inside))
    link(lab, "LAN", "--capacity", "2000", "--latency", "1500us")
    [lan] = site.json("link", lab.name, "--as", lab.user.folder)
    limited = {**PERFECT, "capacity_kbit": 2000}
    assert [end["outbound"] for end in lan["shaping"]] == [{**limited, "latency_us": 1500}] * 3
    assert [end["inbound"] for end in lan["shaping"]] == [limited] * 2 + [{**limited, "loss": 0.5}]


def test_wrong_changes_are_refused_with_the_reason(alice, bob, new_slice):
    lab = new_slice().create(pair())
    assert "no link" in link(lab, "ba", "down", status=1).stderr
    assert "not on the link" in link(lab, "ab", "--from", "c", "--loss", "0", status=1).stderr
    assert "from 0 to 1" in link(lab, "ab", "--loss", "5", status=2).stderr
    path = f"/tessera/v1/slices/{lab.name}/links/ab"
    for body in [
        {"loss": 1.5},
        {"loss": -1},
        {"latency_us": 60_000_001},
        {"capacity_kbit": -1},
        {"from": "a", "to": "b"},
        {"from": "a", "down": True},
        {"delay": 1},
    ]:
        assert alice.http("POST", path, body).status == 400, body
    assert bob.http("POST", path, {"down": True}).status == 403
    assert bob.http("GET", f"{path}/capture").status == 403
    assert alice.http("POST", path, {"capacity_kbit": 2**64 - 1}).json["status"] == "ready"
    assert round_trips(lab, "a", "b", 1)


@pytest.mark.drivers
@pytest.mark.parametrize("rootless", [False, True])
def test_a_capture_has_each_frame_once_and_outlasts_a_silence(new_site, rootless):
    site = new_site({"server.idle_seconds": 1}, rootless=rootless).start()
    links = {"ab": "ab", "bc": "bc"}
    request = rspecs.request("abc", links, inside={"ab": shaping(latency=20)})
    lab = site.user().slice().create(request)
    file = site.home / "ab.pcap"
    with capturing(lab, "ab", "-w", file) as capture:
        lab.ssh("b", "ping -c 1 c && sleep 2.5 && ping -c 2 -i 0.01 -W 10 a")
        eventually(lambda: len(pings(file)) >= 4, "the frames")
        capture.send_signal(signal.SIGINT)
        assert capture.wait(60) == 0
    requests = [line for line in pings(file) if "10.10.1.2 > 10.10.1.1: ICMP echo request" in line]
    replies = [line for line in pings(file) if "10.10.1.1 > 10.10.1.2: ICMP echo reply" in line]
    assert (len(requests), len(replies), len(pings(file))) == (2, 2, 4)
    assert float(replies[0].split()[0]) - float(requests[0].split()[0]) >= 0.02


@pytest.mark.drivers
def test_a_capture_ends_at_its_count_or_with_the_right_to_it(site, new_slice):
    lab = new_slice().create(pair())
    with capturing(lab, "ab", "-c", "1") as capture:
        lab.ssh("a", "ping -c 1 b")
        pcap = capture.communicate(timeout=60)[0]
        assert len(pcap) == 24 + 16 + struct.unpack_from("<I", pcap, 32)[0]
    with capturing(lab, "ab") as capture:
        site.run("shutdown", lab.name)
        assert b"ended the capture" in capture.communicate(timeout=60)[1]
    site.run("shutdown", lab.name, "--clear")
    with capturing(lab, "ab") as capture:
        lab.delete()
        assert b"ended the capture" in capture.communicate(timeout=60)[1]


def test_a_capture_replaces_only_a_capture_or_an_empty_file(new_slice, tmp_path):
    lab = new_slice().create(pair())
    (file := tmp_path / "thesis.txt").write_text("work")
    args = ["capture", lab.name, "ab", "-w", file, "--as", lab.user.folder]
    assert "not a pcap file" in lab.user.site.run(*args, status=1).stderr
    assert file.read_text() == "work"

    file.write_text("")
    for target in [file, file, "/dev/null", "/dev/stdout"]:
        with capturing(lab, "ab", "-w", target):
            eventually(lambda: file.stat().st_size >= 24, "the pcap header")


@contextlib.contextmanager
def capturing(lab, *args):
    site, pipes = lab.user.site, {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    argv = [*site.command, "capture", lab.name, *args, "--as", lab.user.folder]
    with subprocess.Popen(argv, env=site.env, bufsize=0, **pipes) as capture:
        try:
            assert capture.stderr.readline().startswith(b"Capturing")
            yield capture
        finally:
            capture.kill()


def pings(file):
    argv = ["tcpdump", "-ttnr", "-", "icmp"]
    read = subprocess.run(argv, input=file.read_bytes(), capture_output=True)
    return read.stdout.decode().splitlines()
