"""`tessera cp` refuses a copy that would lose a file, and makes every other."""

import contextlib
import shutil

import pytest

from support import needs_root, rspecs
from support.images import busybox, on_images, tar
from support.site import Site
from support.volumes import Volume, mount

FILES = """
mkdir -p results/deep linked /data/shared
echo {node} | tee results/one results/deep/two out.txt "it's *" {node}.log /data/shared/file
ln -s results alias; ln results/one linked/one
"""


class Lab:
    def __init__(self, site):
        self.site, self.user = site, site.user()

    def run(self, *args, **options):
        return self.site.run(args[0], "--as", self.user.folder, *args[1:], **options)

    def up(self, name, rspec):
        (self.site.home / f"{name}.xml").write_text(rspec)
        self.run("up", f"{name}.xml")

    def sh(self, node, command):
        return self.run("ssh", "lab", node, "--", command).stdout

    def cp(self, *paths, **options):
        return self.run("cp", "lab", *paths, **options).stderr


@pytest.fixture(scope="module")
def lab():
    with contextlib.closing(Site()) as site:
        lab = Lab(site.start())
        volume = Volume(lab.user)
        lab.up("lab", rspecs.request("ab", inside=dict.fromkeys("ab", mount(volume.name, "/data"))))
        for node in "ab":
            lab.sh(node, FILES.format(node=node))
        yield lab


def test_a_copy_onto_itself_is_refused_however_it_is_spelt(lab):
    contents = "find . /data -type f -exec grep -H '' {} + | sort; find . | sort"
    before = lab.sh("a", contents)
    for source, target, said in [
        ("a:results", "a:", "a:results would be copied onto itself"),
        ("A:~/results/", f"a:/home/{lab.user.name}/results/..", "onto itself"),
        ("a:results/.", "a:alias", "onto itself"),
        ("a:out.txt", "a:./out.txt", "onto itself"),
        ("a:it's \\*", "a:~", "onto itself"),
        ("a:results/o[m-o]?", "a:linked", "onto itself, at a:linked/one"),
        ("a:result[[:alpha:]]", "a:", "a:results would be copied onto itself"),
        ("a:/data/shared", "b:/data", "onto itself, at b:/data/shared"),
        ("a:results", "a:alias/deep/new", "into itself"),
    ]:
        assert said in lab.cp(source, target, status=1), (source, target)
    assert lab.sh("a", contents) == before


def test_two_files_with_one_destination_are_refused_before_any_is_copied(lab, tmp_path):
    (mine := tmp_path / "out.txt").write_text("mine")
    (into := tmp_path / "into").mkdir()
    for *sources, said in [
        ("a:a.log", "a:out.txt", "b:out.txt", "a:out.txt and b:out.txt would both be copied to"),
        ("a:*.txt", mine, "into/out.txt"),
        ("a:results", "b:results", "into/results/"),
    ]:
        assert said in lab.cp(*sources, into, status=1), sources
    assert list(into.iterdir()) == []

    assert "b:linked/out.txt" in lab.cp(mine, "a:out.txt", "b:linked", status=1)
    assert "not a folder" in lab.cp("a:*.[lt]??", "b:new", status=1)
    assert lab.sh("b", "ls linked; test ! -e new") == "one\n"


def test_copies_that_lose_nothing_are_made(lab, tmp_path):
    for node in "ab":
        lab.sh(node, f"mkdir -p /tmp/logs /tmp/kept; echo {node} >/tmp/logs/{node}")
    lab.cp("a:/tmp/logs", "b:/tmp/logs", "a:out.txt", "a:out.*", "b:*.log", tmp_path)
    found = {str(it.relative_to(tmp_path)) for it in tmp_path.rglob("*")}
    assert found == {"logs", "logs/a", "logs/b", "out.txt", "b.log"}

    for _ in range(2):
        lab.cp("a:results", "a:/tmp/kept")
    lab.cp("a:/tmp/logs", "b:/tmp")
    assert lab.sh("a", "cat /tmp/kept/results/deep/two") == "a\n"
    assert lab.sh("b", "cat /tmp/logs/*") == "a\nb\n"
    lab.cp(tmp_path / "b.log", "a:a.log", "b:/tmp/made")
    assert lab.sh("b", "cat /tmp/made/*") == "a\nb\n"
    assert "No such file" in lab.cp("a:absent", "b:", status=1)


@pytest.mark.skipif(not shutil.which("busybox"), reason="NOT RUN: busybox is not installed")
def test_the_check_works_with_busybox(lab, tmp_path):
    (tmp_path / "small.tar").write_bytes(tar(busybox()))
    lab.site.run("image", "import", tmp_path / "small.tar", "--name", "small")
    lab.up("small", on_images(a="small", b="small"))
    assert "onto itself" in lab.run("cp", "small", "a:/etc/hosts", "a:/etc", status=1).stderr
    lab.run("cp", "small", "a:/etc/os-release", "b:/tmp")


@needs_root
def test_without_find_only_what_the_shell_shows_to_be_safe_is_copied(lab, tmp_path):
    lab.up("bare", rspecs.SINGLE)
    lab.run("ssh", "bare", "a", "--", "echo a | tee hosts other; sudo rm /usr/bin/find")
    lab.run("ssh", "bare", "a", "--", "mkdir -p d/e; ln -s d link")
    for paths in (
        ["a:host?", "a:"],
        ["a:hosts", "a:./hosts"],
        ["a:d/", "a:"],
        ["a:d", "a:link/e/f"],
    ):
        assert "onto itself" in lab.run("cp", "bare", *paths, status=1).stderr, paths
    assert "`find`" in lab.run("cp", "bare", "a:hosts", "a:/etc/hosts", tmp_path, status=1).stderr
    lab.run("cp", "bare", "a:hosts", "a:d")
    lab.run("cp", "bare", "a:d", "a:new")
    assert lab.run("ssh", "bare", "a", "--", "cat hosts new/hosts").stdout == "a\na\n"
    lab.run("cp", "bare", "a:hosts", "a:other", tmp_path)
    assert sorted(it.name for it in tmp_path.iterdir()) == ["hosts", "other"]

    lab.run("ssh", "bare", "a", "--", "sudo rm /usr/bin/sh")
    lab.run("cp", "bare", "a:other", "a:/etc/passwd", tmp_path)
    assert (tmp_path / "passwd").exists()
