"""Start-up services, `geni-get`, and SSH between nodes."""

import subprocess
from xml.sax.saxutils import quoteattr

import pytest

from support import eventually, rspecs
from support.user import value


def services(*commands):
    steps = "".join(f'<execute shell="sh" command={quoteattr(line)}/>' for line in commands)
    return f"<services>{steps}</services>"


def errors(lab):
    return {part["client_id"]: part["error"] for part in lab.status()["details"].values()}


def test_a_script_knows_its_node_and_reaches_the_last_neighbour_at_once(new_slice):
    nodes = [f"n{number}" for number in range(1, 41)]
    script = "(geni-get client_id; geni-get slice_urn; ping -qc1 -W5 n40 >/dev/null; echo $?) >x"
    inside = {"n1": services(script, "geni-get manifest >manifest; touch done")}
    lab = new_slice().create(rspecs.request(nodes, {"lan": nodes}, inside=inside))

    seen = lab.ssh("n1", "until [ -e done ]; do sleep 0.05; done; cat x")
    assert seen.split() == ["n1", lab.urn, "0"]
    assert list(rspecs.Manifest(lab.ssh("n1", "cat manifest")).nodes) == nodes
    assert lab.status()["error"] == ""


@pytest.mark.drivers
def test_geni_get_follows_an_update(new_slice):
    lab = new_slice().create(rspecs.SINGLE)
    assert list(rspecs.Manifest(lab.ssh("a", "geni-get manifest")).nodes) == ["a"]
    urn = value(lab.call("Resolve", urn=lab.urn))["sliver_urn"]
    ticket = lab.call("UpdateSliver", sliver_urn=urn, rspec=rspecs.PAIR)
    value(lab.call("RedeemTicket", ticket=value(ticket), keys=lab.keys))
    assert list(rspecs.Manifest(lab.ssh("a", "geni-get -n manifest")).nodes) == ["a", "b"]

    for key in lab.ssh("a", "geni-get commands").split():
        assert lab.ssh("a", f"geni-get {key}")
    assert "client_id" in lab.ssh("a", "geni-get nonsense 2>&1", status=1)


def test_an_idle_node_has_one_process(new_slice):
    lab = new_slice().create(rspecs.request(["a"], inside={"a": services("geni-get client_id")}))
    # Init, and this login's worker and shell.
    eventually(lambda: lab.ssh("a", "set /proc/[0-9]*; echo $#") == "3", "the node to be idle")


@pytest.mark.parametrize("rootless", [False, True], ids=["as-is", "rootless"])
@pytest.mark.drivers
def test_a_failure_shows_and_outlasts_the_server_and_nothing_runs_twice(new_site, rootless):
    site = new_site(rootless=rootless).start()
    inside = {"a": services("echo ran >>count", "echo no such thing; exit 7", "sleep 9999")}
    lab = site.user().slice().create(rspecs.request(["a", "b"], {"l": ["a", "b"]}, inside=inside))

    error = eventually(lambda: errors(lab)["a"], "the failure to show")
    assert error.endswith("ended with status 7: no such thing")
    assert lab.status()["status"] == "ready"
    assert error in site.run("ls", lab.name).stdout

    site.kill()
    site.start()
    lab.wait("ready")
    assert errors(lab) == {"a": error, "b": "", "l": ""}
    assert lab.ssh("a", "cat count; geni-get client_id").split() == ["ran", "a"]

    value(lab.call("RestartSliver"))
    lab.wait("ready")
    eventually(lambda: lab.ssh("a", "wc -l <count") == "2", "a new boot to run the services")


@pytest.mark.drivers
def test_nodes_ssh_to_each_other_by_name_with_no_question(new_slice, alice):
    lab = new_slice().create(rspecs.lan(3))
    [address] = lab.manifest.addresses("n3")
    hops = f"ssh -A -oBatchMode=yes n2 'hostname; ssh -oBatchMode=yes {address} hostname'"
    ssh = alice.ssh_command(lab.manifest.login("n1", "alice"), "-A", "-oAddKeysToAgent=yes")
    done = subprocess.run(["ssh-agent", *ssh, hops], capture_output=True, text=True, timeout=100)
    assert done.stdout.split() == ["n2", "n3"], done.stderr

    assert "Permission denied" in lab.ssh("n1", "ssh -oBatchMode=yes n2 id 2>&1", status=255)
    assert lab.ssh("n1", "/.tessera/bin/guest known-host example.org") == ""


@pytest.mark.drivers
def test_an_archive_leaves_the_mode_of_a_folder_that_was_there(new_slice):
    pack = "mkdir -m 755 d; touch d/file; tar czf /var/tmp/x.tgz -C d ."
    install = '<services><install url="file:///var/tmp/x.tgz" install_path="/tmp"/></services>'
    lab = new_slice().create(rspecs.request(["a"], inside={"a": install}))
    lab.ssh("a", pack)
    lab.call("RestartSliver")
    lab.wait("ready")
    done = "cat /var/tmp/tessera-services/1.status"
    eventually(lambda: lab.ssh("a", done, status=None) == "0", "the install")
    assert lab.ssh("a", "ls /tmp/file; stat -c %a /tmp").split() == ["/tmp/file", "1777"]


def test_a_script_that_cannot_download_is_told_about_egress(new_slice):
    script = '<services><execute shell="sh" command="curl -sS http://mirror.invalid/"/></services>'
    lab = new_slice().create(rspecs.request(["a"], inside={"a": script}))
    assert "--egress" in eventually(lambda: lab.status()["error"], "the failure")
