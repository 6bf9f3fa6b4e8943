"""A disk is mounted only once the node's init runs, however long starting that takes."""

from support import needs_root, rspecs
from support.volumes import blockstore

# With -D, the server stays the test's own child.
STRACE = ["strace", "-D", "-f", "-qq", "-o", "/dev/null", "--trace=execve"]
SLOW_EXEC = [*STRACE, "--inject=execve:delay_enter=300ms"]


@needs_root
def test_a_disk_is_mounted_in_a_node_that_is_slow_to_execute_its_init(new_site):
    site = new_site()
    plain, site.command = site.command, [*SLOW_EXEC, *site.command]
    site.start()
    site.command = plain
    notices = site.warnings()
    lab = site.user().slice().create(rspecs.request("a", inside={"a": blockstore("/work", "1GB")}))
    lab.ssh("a", "mountpoint /work")
    assert site.warnings() == notices
