"""A mount namespace of a test's own, so that the machine's mounts are left alone."""

import contextlib
import subprocess


@contextlib.contextmanager
def private_mounts():
    """Yields the command prefix that enters it, for a `Site`'s `prefix`. It needs root."""
    command = ["unshare", "--mount", "--propagation=private", "sh", "-c", "echo; read line"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline(), "no mount namespace could be made"
        yield ["nsenter", f"--mount=/proc/{holder.pid}/ns/mnt"]
