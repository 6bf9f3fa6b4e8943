"""Builds the disk of a stock Debian machine, with systemd and version 2 of cgroups. It needs root.

The disk has no Tessera on it, so it is built once and kept until this file changes.
"""

import hashlib
import shutil
import subprocess
from pathlib import Path

USER = "mira"
PACKAGES = """
apparmor btrfs-progs ca-certificates curl dbus dbus-user-session e2fsprogs git iproute2
iputils-ping jq kmod libpam-systemd linux-image-amd64 nfs-common openssh-client openssh-server
procps python3-minimal sudo systemd-sysv udev
"""

# The initrd holds only the drivers of the root disk, as unpacking it is slow under emulation.
BEFORE_PACKAGES = r"""
cd "$1"
mkdir -p etc/initramfs-tools/conf.d usr/share/initramfs-tools/modules.d
printf '%s\n' MODULES=list COMPRESS=gzip >etc/initramfs-tools/conf.d/vm
printf '%s\n' virtio_pci virtio_blk ext4 crc32c_generic >usr/share/initramfs-tools/modules.d/vm
"""

AFTER_PACKAGES = rf"""
useradd --create-home --shell /bin/bash --groups sudo {USER}
echo '{USER} ALL=(ALL) NOPASSWD:ALL' >/etc/sudoers.d/{USER}
install -D /key.pub /root/.ssh/authorized_keys
install -D /key.pub /home/{USER}/.ssh/authorized_keys
rm /key.pub
chown -R {USER}: /home/{USER}
echo vm >/etc/hostname
printf '%s\n' '127.0.0.1 localhost' '::1 localhost' '127.0.1.1 vm' >/etc/hosts
: >/etc/resolv.conf
echo '/dev/vda / ext4 defaults 0 1' >/etc/fstab
printf '%s\n' '[Match]' 'Name=e*' '[Network]' Address=10.0.2.15/24 >/etc/systemd/network/vm.network
systemctl enable systemd-networkd
# The journal of an earlier boot shows how the machine shut down.
mkdir -p /var/log/journal
"""


def build(cache, suite):
    """Returns a folder in `cache` with the `disk`, its `vmlinuz` and `initrd`, and an SSH `key`."""
    recipe = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:12]
    folder = cache / f"{suite}-{recipe}"
    if folder.exists():
        return folder
    for outdated in cache.glob(f"{suite}-*"):
        shutil.rmtree(outdated)
    draft = cache / f"{suite}-draft"
    draft.mkdir(parents=True)
    root = draft / "root"

    def run(*command, **options):
        subprocess.run(command, cwd=draft, check=True, text=True, **options)

    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", "key")
    # The mounts that mmdebstrap makes stay in a namespace of their own.
    run(
        *("unshare", "--mount", "mmdebstrap", "--quiet", "--mode=root", "--variant=important"),
        *("--skip=output/dev", "--dpkgopt=force-unsafe-io"),
        f"--include={','.join(PACKAGES.split())}",
        f"--essential-hook={' && '.join(BEFORE_PACKAGES.strip().splitlines())}",
        *(suite, root),
    )
    shutil.copy(draft / "key.pub", root)
    run("chroot", root, "sh", "-e", input=AFTER_PACKAGES)
    for name, pattern in [("vmlinuz", "vmlinuz-*"), ("initrd", "initrd.img-*")]:
        shutil.copy(max((root / "boot").glob(pattern)), draft / name)
    run("mkfs.ext4", "-q", "-d", root, "disk", "12G")
    shutil.rmtree(root)
    return draft.rename(folder)
