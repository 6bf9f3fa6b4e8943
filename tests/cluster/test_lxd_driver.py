"""What the lxd driver does to its engine, and how it takes what others do there."""

import contextlib

import pytest

from support import eventually, rspecs
from support.cluster import EngineError
from support.drivers import HTTPS
from support.images import busybox, entry, on_images, tar
from support.papi import add_package
from support.swap import swap_limit
from support.user import value

ON_CLUSTER = pytest.mark.cluster


def instance(driver, site, lab):
    """The path and the record of node `a`."""
    number = lab.manifest.sliver("a").rsplit("+", 1)[1]
    [found] = [it for it in driver.nodes(site) if it["name"].endswith(f"-{number}")]
    return f"/instances/{found['name']}", found


def refusal(site):
    return site.run("serve", status=1).stderr


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({"lxd.pool": "p"}, "one of lxd.socket and lxd.addresses"),
        ({"lxd.socket": "s", "lxd.addresses": ["127.0.0.1:1"]}, "one of lxd.socket and"),
        ({"lxd.addresses": ["127.0.0.1:1"]}, "go together"),
        ({"lxd.addresses": ["https://127.0.0.1:1"], **HTTPS}, "HOST:PORT"),
        ({"lxd.addresses": ["127.0.0.1:1"], **HTTPS}, "cannot read lxd.certificate"),
        ({"lxd.socket": "s", "lxd.project": "default"}, "lxd.project"),
    ],
)
def test_wrong_settings_are_named(new_site, settings, advice):
    site = new_site()
    ordinary = dict(site.settings)
    site.configure(settings)
    try:
        assert advice in refusal(site)
    finally:
        site.settings = ordinary
        site.configure({})


@ON_CLUSTER
def test_a_missing_pool_and_another_sites_project_are_refused(site, new_site):
    other = new_site()
    for key, wrong, advice in [
        ("lxd.pool", "absent", 'no storage pool "absent"'),
        ("lxd.project", site.project, "was not made by this site"),
    ]:
        right = other.settings[key]
        other.configure({key: wrong})
        said = refusal(other)
        other.configure({key: right})
        assert advice in said


@ON_CLUSTER
def test_all_is_marked_and_removed_and_an_operators_instance_is_left_alone(driver, new_site):
    site = new_site({"nodes.memory_mib": 100, "nodes.cpu_percent": 25}).start()
    lab = site.user().slice().create(rspecs.SINGLE)
    _, made = instance(driver, site, lab)
    project, inside = f"/projects/{site.project}", f"?project={site.project}"
    mark = driver.engine.get(project)["config"]["user.tessera.site"]
    limits = {"limits.memory": "100MiB", "limits.cpu.allowance": "25ms/100ms"}
    assert made["config"].items() >= {"user.tessera.site": mark, **limits}.items()

    foreign = {"name": "node-900-901", "source": {"type": "none"}, "profiles": []}
    foreign["devices"] = {"root": made["devices"]["root"]}
    driver.engine.call("POST", f"/instances{inside}", foreign)
    site.stop()
    site.run("stop", "--destroy")
    assert [it["name"] for it in driver.listed(site, "/instances")] == [foreign["name"]]
    assert driver.listed(site, "/images") == []
    driver.engine.call("DELETE", f"/instances/{foreign['name']}{inside}")
    site.run("stop", "--destroy")
    assert f"/1.0{project}" not in driver.engine.get("/projects")


@ON_CLUSTER
@pytest.mark.parametrize("action", ["stop", "restart"])
def test_a_node_that_an_operator_ends_is_set_up_again(driver, site, new_slice, action):
    lab = new_slice().create(rspecs.SINGLE)
    lab.ssh("a", "touch file; sudo touch /run/boot")
    path, _ = instance(driver, site, lab)
    order = {"action": action, "force": True}
    # A restart that is very slow is overtaken by Tessera's own start, and then fails.
    with contextlib.suppress(EngineError):
        driver.engine.call("PUT", f"{path}/state?project={site.project}", order)
    check = "test -e file -a ! -e /run/boot && sudo whoami"
    eventually(lambda: lab.ssh("a", check, status=None) == "root", "a new boot", 180)


@ON_CLUSTER
def test_a_node_has_the_swap_that_its_engine_can_give(driver, site):
    admin = site.user(None, "--admin")
    package = add_package(admin, max_physical_memory=128, max_swap=160)["name"]
    request = rspecs.request("a", inside={"a": f'<sliver_type name="{package}"/>'})
    lab = admin.slice().create(request)
    swap = swap_limit(lab, "a")
    lab.delete()
    name, version = driver.engine.version()
    assert swap >> 20 == (32 if name == "incus" else 128 if version > (5, 0, 2) else 0)


@ON_CLUSTER
def test_a_shutdown_freezes_the_instance(driver, site, new_slice):
    lab = new_slice().create(rspecs.SINGLE)
    value(lab.call("Shutdown"))
    eventually(lambda: instance(driver, site, lab)[1]["status"] == "Frozen", "the freeze")


@ON_CLUSTER
def test_an_image_is_uploaded_once_and_again_when_it_is_replaced_or_lost(driver, new_site):
    site = new_site().start()
    user = site.user()

    def boot(note=None):
        if note:
            (site.home / "box.tar").write_bytes(tar([*busybox(), entry("note", note)]))
            site.run("image", "import", "box.tar")
        lab = user.slice()
        _, manifest = value(lab.call("CreateSliver", rspec=on_images(a="box"), keys=lab.keys))
        lab.manifest = rspecs.Manifest(manifest)
        eventually(lambda: lab.status()["status"] == "ready", "the node", 180)
        seen = lab.ssh("a", "cat /note")
        lab.delete()
        [image] = driver.listed(site, "/images")
        return seen, image["fingerprint"]

    first = boot(b"one")
    site.stop()
    site.start()
    assert boot() == first
    site.run("image", "rm", "box")
    seen, fingerprint = boot(b"two")
    assert seen == "two"
    driver.engine.call("DELETE", f"/images/{fingerprint}?project={site.project}")
    assert boot()[0] == "two"
