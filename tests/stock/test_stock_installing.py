"""The manual's steps for installing and operating, word for word, and the package's upgrades."""

import pytest

from support.stock import from_manual
from support.stock_labs import NOTHING_RUNS, OWN, SERVICE, SMALL_NODES, Lab, scopes, start_service

INSTALL = "dpkg -i /home/mira/target/debian/*.deb"


def follow(login, page, heading, skip=0):
    """Runs a section's blocks. The first `skip` build Tessera, which has been done."""
    return login.out("\n".join(from_manual(page, heading)[skip:]))


@pytest.fixture
def released(bare):
    """The released binary, at the path where the package will put this one."""
    bare.root.run("install /home/mira/target/released /usr/bin/tessera")
    yield bare
    bare.root.run(INSTALL)


@pytest.mark.short
def test_the_package_is_installed_upgraded_and_removed(bare):
    root = bare.root
    with bare.login("mira") as mira:
        follow(mira, "installing.md", "From a Debian package", skip=1)
        assert root.out("systemctl is-active tessera || true") == "inactive"
        # The host name that the manual gives to the site does not resolve here.
        assert "Slice triangle is ready" in follow(mira, "installing.md", "As a service")
        lab = Lab(mira, "sudo tessera")
        before = lab.boot()
        lab.run("echo results >work")

        server = root.out("systemctl show --value -p MainPID tessera")
        root.run(INSTALL)
        assert root.out("systemctl show --value -p MainPID tessera") not in (server, "0")
        assert lab.boot() == before

        follow(mira, "installing.md", "Removing")
        assert scopes(root) == []
        root.run(f"{NOTHING_RUNS} && ! command -v tessera")
        assert f"still in {SERVICE}" in root.out("dpkg --purge tessera")

        root.run(f"{INSTALL}; systemctl start tessera")
        assert lab.run("cat work").stdout == "results\n"


def test_the_archive_serves_as_well(bare):
    with bare.login("mira") as mira:
        bare.root.run("sysctl -qw net.core.netdev_max_backlog=1000")
        follow(mira, "installing.md", "From an archive", skip=1)
        assert bare.root.out("sysctl -n net.core.netdev_max_backlog") == "4096"
        follow(mira, "installing.md", "As a service")
        assert "path=/usr/local/bin/tessera " in mira.out("systemctl show -p ExecStart tessera")
        assert Lab(mira, "sudo tessera").boot()


def test_a_binary_alone_prints_all_that_the_service_needs(bare):
    with bare.login("mira") as mira:
        mira.run("mkdir -p .cargo/bin")
        mira.run("tar -xOf target/tarball/* --wildcards '*/bin/*' >.cargo/bin/tessera")
        follow(mira, "installing.md", "From source", skip=1)
        follow(mira, "installing.md", "As a service")
        assert Lab(mira, "sudo tessera").boot()
        mira.run("rm -r .cargo; sudo rm /etc/{sysctl.d/50-,modules-load.d/}tessera.conf")


def test_the_page_on_operating(root):
    start_service(root)
    Lab(root, name="lab").up()

    def follow_here(heading):
        return root.out(
            "mkdir -p work; cd work\n" + "\n".join(from_manual("operating.md", heading))
        )

    assert 'tessera_capacity_held{resource="nodes"} 3' in follow_here("Metrics")
    assert "Restored" in follow_here("Backup and restore")
    assert "user+prom" in follow_here("The form of a backup")
    assert "created slice lab" in root.out("tessera audit --slice lab")
    root.run("systemctl reload tessera")
    root.wait("tessera audit | grep -q 'reloaded the settings'")
    assert "is serving at" in root.out("journalctl -u tessera")


@pytest.mark.parametrize("way", ["package", "by hand"])
def test_an_upgrade_adopts_the_nodes_of_a_released_service(released, way):
    root = released.root
    root.run(f"tessera --data {SERVICE} generate unit >/etc/systemd/system/tessera.service")
    start_service(root, SMALL_NODES)
    old = Lab(root, f"tessera --data {SERVICE}")
    old.up()
    before = old.boot()

    if way == "package":
        root.run(INSTALL)
    else:
        root.run("dpkg --unpack /home/mira/target/debian/*.deb")
        follow(root, "installing.md", "Upgrading")
    assert old.boot() == before
    root.run("systemctl restart tessera")
    assert old.boot() == before
    old.assert_limited()
    Lab(root, name="new").up()
    [scope] = scopes(root)
    assert len(root.out(f"ls -d {scope}/tessera-*/*/").split()) == 6
    root.run(f"tessera --data {SERVICE} stop --destroy")
    root.wait("! find /sys/fs/cgroup -name 'tessera-*' | grep .")


@pytest.mark.parametrize("user", ["root", "mira"])
def test_a_cgroup_without_controllers_from_a_released_login_is_not_reused(released, user):
    with released.login(user) as login:
        login.write(f"{OWN}/tessera.toml", SMALL_NODES)
        old = Lab(login)
        assert any("Nodes have no memory" in note for note in old.up())
        before = old.boot()
        login.run("tessera stop")

        released.root.run(INSTALL)
        assert old.boot() == before
        new = Lab(login, name="new")
        new.up()
        new.assert_limited()
        login.run("tessera shutdown triangle; tessera shutdown triangle --clear")
        assert old.boot() == before
        login.run("tessera stop --destroy")
    released.root.wait("! find /sys/fs/cgroup -name 'tessera-*' | grep .")
