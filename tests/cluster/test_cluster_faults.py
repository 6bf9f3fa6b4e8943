"""Members and daemons of a real cluster that go away and return, on a cluster of their own."""

import contextlib
import subprocess
from collections import Counter

import pytest

from support import eventually, rspecs
from support.cluster import POOL, TIMEOUT, Cluster
from support.cm import details, refused
from support.drivers import HTTPS, Lxd
from support.machines import pinned
from support.oneflow import RUNNING, Flow, role
from support.shaped_links import pair, round_trips, shaping
from support.volumes import blockstore

pytestmark = [pytest.mark.cluster, pytest.mark.timeout(900)]

JOB = "nohup sleep 1000 >/dev/null 2>&1 & echo $!"


@pytest.fixture(scope="module")
def driver():
    with contextlib.closing(Cluster(offline_after=20)) as cluster:
        yield Lxd(cluster)


def in_time(check, what):
    return eventually(check, what, TIMEOUT, pause=0.5)


def is_ready(lab):
    return lab.status()["status"] == "ready"


def error(lab, node):
    return {it["client_id"]: it["error"] for it in lab.status()["details"].values()}[node]


def stock(user):
    return user.http("GET", "/api/v3/status").json["pools"]["stock"]["ready"]


def test_the_rest_carry_on_without_a_member_and_it_is_cleaned_up_on_its_return(driver, new_site):
    def nodes_on_each():
        return Counter(it["location"] for it in driver.nodes(site))

    def replacements():
        """The pool's three, the service's three, and two of the LAN."""
        return (on := nodes_on_each())["m1"] + on["m2"] == 8

    site = new_site({"pools.stock.size": 3}).start()
    user = site.user()
    in_time(lambda: stock(user) == 3, "the stock")
    with Flow(user) as flow:
        service = flow.run(role("web", cardinality=3))
        assert nodes_on_each() == {"m1": 2, "m2": 2, "m3": 2}
        lan = pinned(rspecs.request("abc", {"lan": "abc"}), a="m1", b="m2", c="m3")
        kept = user.slice().create(lan)
        job = kept.ssh("a", JOB)
        kept.ssh("c", "touch file; sync")
        with_disk = rspecs.request("a", {"stub": "a"}, inside={"a": blockstore("/b", "8MB")})
        doomed = user.slice().create(pinned(with_disk, a="m3"))

        with driver.cluster.away("m3"):
            in_time(lambda: "m3 is offline" in error(kept, "c"), "the reason")
            assert details(kept)["c"][1] == "failed"
            in_time(replacements, "the pool and the service to refill")
            in_time(lambda: stock(user) == 3, "the stock")
            service.wait(RUNNING, web=3)
            assert round_trips(kept, "a", "b", 1)
            new = user.slice().create(pair(shaping(latency=10)))
            assert min(round_trips(new, "a", "b")) >= 20
            new.delete()
            doomed.delete()

        in_time(lambda: is_ready(kept), "the lost node")
        assert round_trips(kept, "a", "c", 1)
        kept.ssh("c", "test -e file")
        kept.ssh("a", f"kill -0 {job}")
        in_time(lambda: nodes_on_each()["m3"] == 1, "the deleted nodes to go")
        in_time(lambda: len(driver.ports(site)) == 6, "all ports but the LAN's and the service's")
        disks = f"/storage-pools/{POOL}/volumes/custom"
        in_time(lambda: not driver.listed(site, disks), "the deleted node's disk to go")


def test_a_member_that_reboots_unmissed_or_is_evacuated_gets_its_nodes_back(driver, new_site):
    def has_booted_again():
        check = "test ! -e /run/boot && ping -c 1 -W 1 a && sudo touch /run/boot && echo yes"
        return lab.ssh("b", check, status=None).endswith("yes")

    def order(action):
        driver.engine.call("POST", "/cluster/members/m2/state", {"action": action})

    site = new_site().start()
    lab = site.user().slice().create(pinned(rspecs.PAIR, a="m1", b="m2"))
    assert has_booted_again() and not has_booted_again()
    driver.cluster["m2"].power_off()
    driver.cluster["m2"].power_on()
    in_time(has_booted_again, "the node, after a reboot")

    order("evacuate")
    try:
        in_time(lambda: "it is evacuated" in error(lab, "b"), "the reason")
        assert "m2 is offline, and holds 1 of" in site.run("doctor").stdout
    finally:
        order("restore")
    in_time(has_booted_again, "the node, after a restore")
    in_time(lambda: is_ready(lab), "the slice")


def test_without_the_engine_reads_answer_and_nothing_is_taken_for_deleted(driver, new_site):
    def is_told_why():
        return "cannot be reached" in error(kept, "a")

    site = new_site().start()
    user = site.user()
    kept = user.slice().create(pinned(rspecs.PAIR, a="m1", b="m2"))
    doomed = user.slice().create(rspecs.SINGLE)
    job = kept.ssh("b", JOB)

    with driver.cluster.unreachable():
        in_time(is_told_why, "the reason")
        doomed.delete()
        site.kill()
        site.start()
        in_time(is_told_why, "the reason, after a restart")
        assert kept.status()["status"] == "changing"
        assert "does not answer" in site.run("doctor", status=1).stdout
        assert kept.name in site.run("ls", "--as", user.folder).stdout
        new = user.slice().call("CreateSliver", rspec=rspecs.SINGLE)
        assert refused(new) and "cannot be reached" in new["output"]

    in_time(lambda: is_ready(kept), "the nodes")
    kept.ssh("b", f"kill -0 {job}")
    assert round_trips(kept, "a", "b", 1)
    in_time(lambda: len(driver.nodes(site)) == 2, "the deleted node to go")


def test_https_pins_the_engine_needs_its_trust_and_outlasts_the_first_address(driver, new_site):
    def answer(lab):
        return site.run("ssh", lab, "a", "--", "geni-get", "client_id", status=None).stdout

    cluster = driver.cluster
    site = new_site(prefix=cluster.prefix)
    del site.settings["lxd.socket"]
    site.configure({"lxd.addresses": [it.address for it in cluster.members.values()], **HTTPS})
    make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-384 -nodes -subj /CN=site"
    make += " -addext extendedKeyUsage=clientAuth -keyout k.pem -out c.pem"
    subprocess.run(["openssl", *make.split()], cwd=site.data, check=True)
    own, engines = (site.data / "c.pem").read_text(), site.data / "engine.pem"

    engines.write_text(own)
    assert "lxd.server_certificate" in site.start().run("doctor", status=1).stdout
    site.stop()
    engines.write_text(driver.engine.get("")["environment"]["certificate"])
    assert "does not trust lxd.certificate" in site.run("serve", status=1).stderr
    trusted = {"type": "client", "certificate": "".join(own.splitlines()[1:-1])}
    driver.engine.call("POST", "/certificates", trusted)

    site.start()
    (site.home / "a.xml").write_text(pinned(rspecs.SINGLE, a="m2"))
    site.run("up", "a.xml", "--name", "before")
    # The first member is also the one that has led the cluster's database from the start.
    with cluster.away("m1", power_cut=False):
        in_time(lambda: answer("before") == "a\n", "a login")
        site.run("up", "a.xml", "--name", "after")
        assert answer("after") == "a\n"
    site.stop()
    # This asks the former leader first, whose calls can time out for a while yet.
    in_time(lambda: site.run("stop", "--destroy", status=None).returncode == 0, "the clean-up")
