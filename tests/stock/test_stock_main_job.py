"""A first lab from a login: as root, under sudo, and as an ordinary user."""

import pytest

from support import eventually
from support.stock_labs import NOTHING_RUNS, OWN, SMALL_NODES, Lab, scopes, warnings

WAYS = ["root", *(pytest.param(way, marks=pytest.mark.short) for way in ("sudo", "user"))]


@pytest.mark.parametrize("way", WAYS)
def test_a_lab_has_its_limits_with_no_further_step(root, mira, way):
    (mira if way == "user" else root).write(f"{OWN}/tessera.toml", SMALL_NODES)
    lab = Lab(root if way == "root" else mira, "sudo tessera" if way == "sudo" else "tessera")
    notes = lab.up()
    assert [note[:18] for note in notes] == ["note: Without root"] * (way == "user")
    before = lab.boot()
    lab.assert_limited()
    assert len(scopes(root)) == 1

    # The next server adopts the nodes, and boots new ones in the same scope.
    lab.login.run(f"{lab.tessera} stop")
    assert lab.boot() == before
    assert Lab(lab.login, lab.tessera, "second").up() == []
    assert len(scopes(root)) == 1

    lab.login.run(f"{lab.tessera} stop --destroy")
    eventually(lambda: not scopes(root), "the scope to go")
    root.wait(NOTHING_RUNS)


def test_doctor_warns_only_of_what_is_missing(mira):
    assert warnings(mira, "sudo tessera") == []
    [only] = warnings(mira)
    assert only.startswith("nodes: Without root")


def test_a_user_learns_of_a_controller_that_their_systemd_lacks(installed, root):
    dropin = "/etc/systemd/system/user@.service.d/test.conf"
    root.write(dropin, "[Service]\nDelegate=\nDelegate=pids\n")
    try:
        root.run("systemctl daemon-reload")
        with installed.login("mira") as mira:
            offered = mira.out("cat /sys/fs/cgroup/user.slice/*/user@1000.*/cgroup.controllers")
            assert "cpu" not in offered.split()
            assert any("CPU limits" in it and "user@.service" in it for it in warnings(mira))
            lab = Lab(mira)
            lab.up()
            assert lab.boot()
    finally:
        root.run(f"rm {dropin}")


def test_nodes_boot_without_limits_and_say_so_if_systemd_makes_no_scope(root):
    root.write("work/systemd-run", "#!/bin/sh\necho 'No scope today.' >&2\nexit 1\n")
    root.run("chmod +x work/systemd-run")
    lab = Lab(root, "PATH=~/work:$PATH tessera")
    [note] = lab.up()
    assert note.startswith("note: Nodes have no memory")
    assert lab.boot()
    assert "No scope today." in root.out(f"cat {OWN}/server.log")
    assert any("Nodes have no memory" in it for it in warnings(root))


def test_a_shutdown_of_a_slice_freezes_a_users_nodes(root, mira):
    Lab(mira).up()
    mira.run("tessera shutdown triangle")
    [scope] = scopes(root)
    assert root.out(f"cat {scope}/tessera-*/*/cgroup.freeze").split() == ["1"] * 3
