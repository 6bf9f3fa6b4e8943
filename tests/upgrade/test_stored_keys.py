"""Users and host keys of the released binary, with SSH keys that would be refused today."""

import subprocess

from support import BINARY, rspecs
from support.geni import Geni, granted
from support.user import value


def test_a_user_with_a_key_that_is_cut_short_still_logs_in(new_site, released):
    site = new_site().install(released).start()
    mira = site.user("mira")
    (site.home / "cut.pub").write_text(mira.ssh_key[:60])
    site.run(
        "user", "renew", "mira", "--ssh-key", site.home / "cut.pub", "--out", site.home / "new"
    )
    old = mira.slice().create(
        rspecs.SINGLE, keys=value(mira.sa.GetKeys(credential=mira.credential))
    )
    site.run("backup", site.home / "backup")
    site.stop()
    site.install(BINARY).start()

    handed_out = (mira.folder / "known_hosts").read_text()
    old.wait("ready")
    assert old.ssh("a", "whoami") == "mira"
    new = mira.slice().create(
        rspecs.SINGLE, keys=value(mira.sa.GetKeys(credential=mira.credential))
    )
    assert new.ssh("a", "whoami") == "mira"
    users = value(mira.sa.GetKeys(credential=mira.credential, version="am"))
    assert [user["keys"] for user in users] == [[mira.ssh_key]]
    granted(Geni(mira.slice()).v2("CreateSliver", rspecs.SINGLE, users))

    site.run("ls", "--as", mira.folder)
    refreshed = (mira.folder / "known_hosts").read_text()
    assert refreshed.startswith(handed_out)
    ssh = mira.ssh_command(old.manifest.login("a", "mira"), "-oHostKeyAlgorithms=ecdsa-*")
    assert subprocess.check_output([*ssh, "whoami"], text=True) == "mira\n"

    restored = ["--data", site.home / "restored"]
    site.run("restore", site.home / "backup", *restored)
    site.run("user", "add", "noor", "--out", site.home / "noor", *restored)
    assert (site.home / "noor" / "known_hosts").read_text() == refreshed
