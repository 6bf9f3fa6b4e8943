"""A node's limit on swap. A machine without swap has only the kernel's word for it."""

import re
import subprocess
import uuid
from pathlib import Path

from . import eventually


def swap_limit(lab, node):
    """How many bytes of swap a process in the node may use."""
    marker = f"sleep 600 0.{uuid.uuid4().int}"
    lab.ssh(node, f"{marker} >/dev/null 2>&1 &")
    look = ["pgrep", "-xf", marker]
    pid = int(eventually(lambda: subprocess.run(look, capture_output=True).stdout, "the marker"))
    groups = Path(f"/proc/{pid}/cgroup").read_text()
    if not (old := re.search(":memory:(.*)", groups)):
        return int(
            Path(f"/sys/fs/cgroup{groups.split('::')[1].strip()}/memory.swap.max").read_text()
        )
    # The mount may show only a container's part of the tree.
    mount = re.search(r"(\S+) /sys/fs/cgroup/memory ", Path("/proc/self/mountinfo").read_text())
    folder = Path("/sys/fs/cgroup/memory") / Path(old[1]).relative_to(mount[1])
    both, memory = ((folder / f"memory.{it}limit_in_bytes").read_text() for it in ("memsw.", ""))
    return int(both) - int(memory)
