"""Finds the Rust source, for the tests that compare it with the manual or with a running server."""

from . import ROOT

SRC = ROOT / "src"


def crate(name):
    """The folder with the modules of one of the workspace's crates."""
    return SRC / name / "src"


def read(path):
    """The text of a Rust file, or of all those below a folder."""
    files = sorted(path.rglob("*.rs")) if path.is_dir() else [path]
    return "".join(file.read_text() for file in files)


def without_tests(files):
    """The text of Rust files, less the unit tests at the end of each."""
    return "".join(file.read_text().partition("#[cfg(test)]\nmod tests {")[0] for file in files)
