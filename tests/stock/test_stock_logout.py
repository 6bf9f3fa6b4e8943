"""An ordinary user's lab after their last logout."""

import pytest

from support.stock_labs import NOTHING_RUNS, Lab, warnings

# logind stops a user's manager this long after their last session. Its default is 10 seconds.
LOGIND = "[Login]\nUserStopDelaySec=0\nKillUserProcesses={}\n"


@pytest.fixture
def logind(root):
    def configure(kill_user_processes):
        root.write("/etc/systemd/logind.conf.d/test.conf", LOGIND.format(kill_user_processes))
        root.run("systemctl restart systemd-logind")

    yield configure
    root.run("rm -r /etc/systemd/logind.conf.d; systemctl restart systemd-logind")


def await_logout(root):
    root.wait("! loginctl show-user mira --value -p State | grep -x -e active -e online")
    root.wait("systemctl list-jobs | grep -q 'No jobs'")


def logout_warnings(login):
    return [it for it in warnings(login) if it.startswith("logout")]


@pytest.mark.short
def test_a_lab_outlives_a_logout_even_without_its_server(installed, root, logind):
    logind("no")
    with installed.login("mira") as mira:
        lab = Lab(mira)
        lab.up()
        before = lab.boot()
        mira.run("tessera stop")
    await_logout(root)
    with installed.login("mira") as mira:
        assert Lab(mira).boot() == before
        assert logout_warnings(mira) == []
        mira.run("tessera stop --destroy")
    root.wait("! systemctl is-active user@1000.service")


def test_where_a_logout_ends_processes_doctor_says_to_linger(installed, root, logind):
    logind("yes")
    with installed.login("mira") as mira:
        [advice] = logout_warnings(mira)
        assert "`loginctl enable-linger`" in advice
        Lab(mira).up()
    root.wait(NOTHING_RUNS)
    await_logout(root)
    assert "timed out" not in root.out("journalctl --boot _UID=1000")

    root.run("loginctl enable-linger mira")
    with installed.login("mira") as mira:
        before = Lab(mira).boot()
        assert logout_warnings(mira) == []
    await_logout(root)
    with installed.login("mira") as mira:
        assert Lab(mira).boot() == before
