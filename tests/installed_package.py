"""What the Debian package installs. `tests/run install package` runs this on a scratch root."""

import gzip
import subprocess

import pytest

from support import BINARY, ROOT

PREFIX = BINARY.parents[2]
COMPLETIONS = {
    "bash": "usr/share/bash-completion/completions/tessera",
    "fish": "usr/share/fish/vendor_completions.d/tessera.fish",
    "zsh": "usr/share/zsh/vendor-completions/_tessera",
}


def output(*command):
    return subprocess.check_output(command, text=True)


def field(name):
    return output("dpkg-query", f"--root={PREFIX}", "--show", f"-f${{{name}}}", "tessera")


def test_the_package_is_installed_whole_with_the_binarys_version():
    assert field("Status") == "install ok installed"
    assert field("Version").replace("~", "-") == output(BINARY, "--version").split()[1]
    assert (PREFIX / "var/lib/dpkg/info/tessera.md5sums").read_text().count("usr/bin/tessera") == 1
    assert output("dpkg", f"--root={PREFIX}", "--verify", "tessera") == ""


def test_it_depends_on_the_c_library_and_an_ssh_client():
    assert {"libc6", "openssh-client"} <= {it.split()[0] for it in field("Depends").split(",")}


def test_everyone_can_read_its_files_and_only_their_owner_can_write():
    for path in (PREFIX / "usr").rglob("*"):
        expected = 0o755 if path.is_dir() or path == BINARY else 0o644
        assert path.stat().st_mode & 0o7777 == expected, path


@pytest.mark.parametrize("shell", COMPLETIONS)
def test_it_has_completions(shell):
    installed = (PREFIX / COMPLETIONS[shell]).read_text()
    assert installed == output(BINARY, "generate", "completions", shell)


def test_it_has_the_manual_page_and_the_licence():
    page = gzip.decompress((PREFIX / "usr/share/man/man1/tessera.1.gz").read_bytes())
    assert page.decode() == output(BINARY, "generate", "man")
    licence = (PREFIX / "usr/share/doc/tessera/copyright").read_text()
    assert licence == (ROOT / "LICENSE").read_text()


def test_it_has_the_unit_and_the_kernels_settings():
    unit = (PREFIX / "usr/lib/systemd/system/tessera.service").read_text()
    assert 'ExecStart="/usr/bin/tessera" serve --data "/var/lib/tessera"\n' in unit
    assert unit.endswith("WantedBy=multi-user.target\n")
    for kind, path in [
        ("sysctl", "sysctl.d/50-tessera.conf"),
        ("modules", "modules-load.d/tessera.conf"),
    ]:
        assert (PREFIX / "usr/lib" / path).read_text() == output(BINARY, "generate", kind)
