"""The server as a service: restarts, reboots, and commands beside it."""

import pytest

from support.programs import SAVER
from support.stock import from_manual
from support.stock_labs import (
    NOTHING_RUNS,
    OWN,
    SERVICE,
    SMALL_NODES,
    Lab,
    other_ports,
    scopes,
    start_service,
)


@pytest.mark.short
def test_the_service_returns_and_adopts_its_nodes(root):
    start_service(root, SMALL_NODES)
    lab = Lab(root)
    assert lab.up() == []
    before = lab.boot()
    for interruption in [
        "systemctl restart tessera",
        "systemctl stop tessera; systemctl start tessera",
        "kill -9 $(systemctl show --value -p MainPID tessera)",
    ]:
        server = root.out("systemctl show --value -p MainPID tessera")
        root.run(f"systemctl reset-failed; {interruption}")
        root.wait(f"! test -e /proc/{server}")
        assert lab.boot() == before, interruption
        assert root.out("systemctl is-active tessera") == "active"
    lab.assert_limited()

    root.run("systemctl stop tessera")
    assert "`sudo systemctl start tessera`" in root.said("tessera ls", status=1)
    assert "`sudo systemctl start tessera`" in root.said(f"tessera --data {SERVICE}/ up lan", 1)
    root.run("! pgrep -ax tessera")
    assert "admin" in root.out("tessera user ls")


def test_a_users_own_service_keeps_its_nodes_and_limits(mira):
    mira.write(f"{OWN}/tessera.toml", SMALL_NODES)
    [steps] = from_manual("installing.md", "As your own service")
    mira.run(steps)
    lab = Lab(mira)
    lab.up()
    before = lab.boot()
    mira.run("systemctl --user restart tessera")
    assert lab.boot() == before
    lab.assert_limited()
    mira.run("systemctl --user stop tessera")
    assert "`systemctl --user start tessera`" in mira.said("tessera ls", status=1)


@pytest.mark.short
def test_a_reboot_stops_nodes_cleanly_and_they_return(installed):
    start_service(installed.root)
    installed.root.write("work/tessera.toml", other_ports(13000))
    with installed.login("mira") as mira:
        mira.write(f"{OWN}/tessera.toml", other_ports(14000))
        ways = ["sudo tessera", "sudo tessera --data /root/work", "tessera"]
        for tessera in ways:
            lab = Lab(mira, tessera)
            lab.up()
            lab.run(SAVER)
        installed.reboot()

    # systemd logs each unit that it had to kill, and its last step names each process left.
    journal = installed.root.out("journalctl --boot -1")
    assert "Stopped tessera-nodes-" in journal
    assert [line for line in journal.splitlines() if "timed out" in line] == []
    assert "Waiting for process" not in installed.console()

    installed.root.wait("test $(pgrep -cf 'guest init$') -ge 3")
    with installed.login("mira") as mira:
        for tessera in ways:
            assert Lab(mira, tessera).run("cat work").stdout == "saved\n", tessera
    allowed = installed.root.out("sysctl -n net.ipv4.tcp_allowed_congestion_control")
    assert set(allowed.split()) == {"reno", "cubic", "bbr", "vegas"}


def test_stopping_the_slice_stops_the_nodes(root):
    start_service(root)
    lab = Lab(root)
    lab.up()
    lab.run(SAVER)
    root.run("systemctl stop tessera.slice")
    assert scopes(root) == []
    root.run(NOTHING_RUNS)
    root.run("systemctl start tessera")
    assert lab.run("cat work").stdout == "saved\n"


@pytest.mark.short
def test_commands_find_the_machines_site_or_say_whose_it_is(root, mira):
    start_service(root)
    Lab(mira, "sudo tessera").up()
    assert [it["name"] for it in root.json(f"tessera --data {SERVICE} ls")] == ["triangle"]
    assert f"add `--data {SERVICE}`" in root.said("tessera stop --destroy", status=1)

    for command in ["ls", "up triangle"]:
        said = mira.said(f"tessera {command}", status=1)
        assert "server of the user root" in said and f"sudo tessera --data {SERVICE} " in said
    said = mira.said(f"tessera --data {SERVICE} ls", status=1)
    assert "Permission denied" in said and "its owner, root" in said
    mira.run(f"! test -e {OWN} && ! sudo test -e /root/.local")


def test_a_user_is_told_of_a_server_that_sudo_started(mira):
    Lab(mira, "sudo tessera").up()
    assert "sudo tessera --data /root/.local/share/tessera " in mira.said("tessera ls", status=1)
    assert "server of the user root" in mira.said("tessera stop")
    mira.run("tessera init")
    assert "server of the user root" in mira.said("tessera up triangle", status=1)


def test_a_first_command_leaves_the_packaged_site_to_its_unit(root):
    assert "systemctl start tessera" in root.said(f"tessera --data {SERVICE} up triangle", status=1)
    root.run(f"! test -e {SERVICE}")


def test_root_is_told_when_its_own_site_hides_the_services(root):
    root.run(f"tessera init; tessera --data {SERVICE} init")
    assert f"For the service's, add `--data {SERVICE}`" in root.said("tessera user ls")
