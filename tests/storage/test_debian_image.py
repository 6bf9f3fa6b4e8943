"""`tessera image build`, on a real Debian tree from this machine's own apt sources.

mmdebstrap takes minutes, so its output is kept under target/ for each list of arguments.
"""

import os
import shutil
import subprocess
from contextlib import closing

import pytest

from support import ROOT, needs_root
from support.images import on_images
from support.mounts import private_mounts
from support.site import Site

CACHE = ROOT / "target" / "debian-trees"
KEYRINGS = "/usr/share/keyrings"
CACHING = """#!/bin/sh -e
kept="{cache}/$(printf '%s\\n' "$@" | sha256sum | cut -c1-16).tar"
[ -e "$kept" ] || {{ "{real}" "$@" >"$kept.$$" && mv "$kept.$$" "$kept"; }}
cat "$kept"
"""
# A repository of one package, which needs an account of its own as many do.
REPOSITORY = r"""set -e; mkdir -p /tmp/hello/DEBIAN /tmp/hello/usr/bin /tmp/repo; cd /tmp/hello
printf '%s\n' 'Package: lab-hello' 'Version: 1' 'Architecture: all' \
    'Maintainer: Test <test@example.org>' 'Description: greets' >DEBIAN/control
printf '#!/bin/sh\nuseradd --system greeter\n' >DEBIAN/postinst
printf '#!/bin/sh\necho hello\n' >usr/bin/lab-hello
chmod 755 DEBIAN DEBIAN/postinst usr/bin/lab-hello
dpkg-deb --root-owner-group --build . ../repo/hello.deb; cd ../repo
{ cat ../hello/DEBIAN/control; echo "Filename: ./hello.deb"; echo "Size: $(stat -c %s hello.deb)"
  echo "SHA256: $(sha256sum <hello.deb | cut -c1-64)"; } >Packages
echo 'deb [trusted=yes] copy:/tmp/repo ./' | sudo tee /etc/apt/sources.list"""


def with_mmdebstrap(site, script):
    program = site.home / "bin" / "mmdebstrap"
    program.parent.mkdir()
    program.write_text(script)
    program.chmod(0o755)
    return {**site.env, "PATH": f"{program.parent}:{os.environ['PATH']}"}


@needs_root
@pytest.mark.timeout(2000)
def test_the_built_image_is_the_default_and_apt_installs_in_it(new_site):
    site = new_site()
    CACHE.mkdir(parents=True, exist_ok=True)
    env = with_mmdebstrap(site, CACHING.format(cache=CACHE, real=shutil.which("mmdebstrap")))
    site.run("image", "build", "--minimal", "--include", "iputils-ping", env=env, timeout=1800)
    default = site.json("image", "ls")[0]
    assert (default["name"], default["os"], default["default"]) == ("debian", "debian", True)

    node = site.start().user().slice().create(on_images(a=None))
    node.ssh("a", "ping -c1 -w30 localhost && ls /var/lib/apt/lists/*_main_binary-*")
    node.ssh("a", REPOSITORY)
    node.ssh("a", "sudo apt update && sudo apt install -y lab-hello")
    assert node.ssh("a", "lab-hello; id -un greeter") == "hello\ngreeter"


def test_a_failed_build_leaves_no_image(new_site):
    site = new_site()
    env = with_mmdebstrap(site, "#!/bin/sh\necho 'E: no such suite' >&2; exit 1")
    said = site.run("image", "build", env=env, status=1).stderr
    assert "no such suite" in said and "mmdebstrap failed" in said
    said = site.run("image", "build", env={**env, "PATH": str(site.home)}, status=1).stderr
    assert "apt install mmdebstrap" in said
    assert not os.listdir(site.data / "images")


@needs_root
def test_a_machine_without_debians_keys_is_told_their_package():
    with private_mounts() as prefix, closing(Site(prefix=prefix)) as site:
        env = with_mmdebstrap(site, "#!/bin/sh\nexit 1")
        subprocess.run([*prefix, "mount", "-t", "tmpfs", "keys", KEYRINGS], check=True)
        said = site.run("image", "build", env=env, status=1).stderr
        assert "apt install debian-archive-keyring" in said
        subprocess.run([*prefix, "touch", f"{KEYRINGS}/debian-archive-keyring.gpg"], check=True)
        assert "keyring" not in site.run("image", "build", env=env, status=1).stderr
