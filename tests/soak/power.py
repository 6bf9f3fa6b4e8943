"""As `reboots`, with the loss of all that the kernel had not yet written to the disk.

The data folder is an ext4 of the test's own, which is shut down without a flush, as xfstests does
to simulate a power cut. It needs root.
"""

import contextlib
import ctypes
import fcntl
import os
import struct
import subprocess
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from support import eventually, rspecs
from support.site import Site
from support.volumes import blockstore

from ._trial import Trial

CUTS = 100
CLONE_NEWNS = 0x20000
SHUTDOWN, WITHOUT_FLUSHING = 0x8004587D, 2


def measure(seed, scale):
    for quotas in (True, False):
        cuts = max(1, round(CUTS * scale / 2))
        acknowledged = in_mount_namespace(run, seed, cuts, quotas)
        where = "a btrfs pool" if quotas else "plain folders"
        yield f"Power cuts under load, with nodes' files in {where}", cuts
        yield "Acknowledged changes, none lost", acknowledged


def in_mount_namespace(work, *args):
    """Runs `work` in a mount namespace of its own."""
    with ProcessPoolExecutor(1, initializer=_unshare_mounts) as process:
        return process.submit(work, *args).result()


def run(seed, cuts, quotas):
    """Returns the number of changes that were acknowledged."""
    with on_own_disk({**Trial.SETTINGS, "storage.quotas": quotas}) as (site, disk):
        trial = Trial(site.start(), seed)
        # Files in a node are durable only after write-back, so flush the bystander's now.
        _run("sync", "--file-system", trial.host_check.pool())

        def cut():
            trial.kill(with_nodes=True, meanwhile=disk.cut)
            disk.remount()
            # A real power cut removes cgroups too, and the driver may have lost its list of them.
            eventually(lambda: remove_cgroups(trial.host_check.parent_cgroups), "the cgroups to go")

        for number in range(1, cuts + 1):
            with trial.annotate_failure(f"at cut {number} of seed {seed}"):
                with trial.at_random_moment():
                    cut()
                site.start()
                trial.check()
                trial.check_bystander()
                if number % 5 == 1:
                    _cut_under_a_new_node(trial, cut)
        trial.finish()
    return len(trial.acknowledged)


def _cut_under_a_new_node(trial, cut):
    """Runs with no load, so that no other sync happens to save the new node's files."""
    rspec = rspecs.request(["a"], inside={"a": blockstore("/work", "1GB")})
    lab = trial.admin.slice().create(rspec)
    lab.ssh("a", "echo kept >/work/file && sync /work/file /work")
    cut()
    trial.site.start()
    trial.check()
    assert lab.ssh("a", "sudo cat /work/file") == "kept"

    # Its removal reaches the host's file system, and not the pool's.
    lab.call("DeleteSlice", blocking=True)
    trial.check()
    (trial.site.data / "mark").touch()
    _run("sync", trial.site.data / "mark")
    cut()
    trial.site.start()
    trial.check()
    (trial.site.data / "mark").unlink()


@contextlib.contextmanager
def on_own_disk(settings=None):
    """A site that is not yet started, and its disk. For use within `in_mount_namespace`."""
    with contextlib.closing(Site(settings)) as site:
        disk = Disk(site.home / "disk", site.data)
        site.cleanups.callback(disk.detach)
        site.configure({})
        _run("sync", "--file-system", site.data)
        yield site, disk


class Disk:
    def __init__(self, image, folder):
        self.image, self.folder = image, folder
        _run("mkfs.ext4", "-q", image, "4G")
        self._mount()
        (folder / "lost+found").rmdir()
        folder.chmod(0o700)

    def cut(self):
        top = os.open(self.folder, os.O_RDONLY)
        try:
            device = os.fstat(top).st_dev
            loop = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/loop")
            # Any other file system would be the machine's.
            if (loop / "backing_file").read_text().strip() != str(self.image):
                raise RuntimeError(f"{self.folder} is not on the test's own disk")
            fcntl.ioctl(top, SHUTDOWN, struct.pack("I", WITHOUT_FLUSHING))
        finally:
            os.close(top)

    def remount(self):
        self.detach()
        self._mount()

    def detach(self):
        def has_device():
            return _run("losetup", "--associated", self.image)

        if os.path.ismount(self.folder):
            _run("umount", "--lazy", self.folder)
        eventually(lambda: not has_device(), "the kernel to let go of the disk")

    def _mount(self):
        # With no commit of its own every few seconds, only a sync saves anything.
        _run("mount", "-o", "loop,commit=600", self.image, self.folder)


def remove_cgroups(parents):
    for parent in parents:
        for folder, _, _ in os.walk(parent, topdown=False):
            with contextlib.suppress(OSError):
                os.rmdir(folder)
    return not any(parent.exists() for parent in parents)


def _unshare_mounts():
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNS):
        raise OSError(ctypes.get_errno(), "no mount namespace could be made: this test needs root")
    _run("mount", "--make-rprivate", "/")


def _run(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
