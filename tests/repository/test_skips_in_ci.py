"""With `CI=true` a skip fails, however it comes about. Each case is a run of pytest of its own."""

import os
import subprocess
import sys

import pytest

from support import ROOT

HEADER = "import pytest\nfrom support import shared, skips\ndef test_other(): pass\n"
SKIPS = {
    "shared": "def test_it(): shared('absent-thing')",
    "call": "def test_it(): pytest.skip('absent-thing')",
    "mark": "@pytest.mark.skipif(True, reason='absent-thing')\ndef test_it(): pass",
    "fixture": "@pytest.fixture\ndef tool(): pytest.skip('absent-thing')\ndef test_it(tool): pass",
    "module": "pytest.importorskip('absent_module', reason='absent-thing')",
}


def run(folder, code, ci):
    """Runs `code` beside a test that passes, under this suite's own configuration."""
    (folder / "test_sample.py").write_text(HEADER + code)
    (folder / "test_passing.py").write_text("def test_passing(): pass")
    env = {name: value for name, value in os.environ.items() if name != "CI"}
    command = [sys.executable, "-m", "pytest", "-c", ROOT / "tests/pytest.ini", "--rootdir", folder]
    env |= {"CI": "true"} if ci else {}
    return subprocess.run([*command, folder], env=env, capture_output=True, text=True)


@pytest.mark.parametrize("kind", SKIPS)
def test_a_skip_fails_in_ci_with_its_reason(tmp_path, kind):
    done = run(tmp_path, SKIPS[kind], ci=True)
    assert done.returncode != 0, done.stdout
    assert "may not skip" in done.stdout and "absent-thing" in done.stdout, done.stdout


def test_a_skip_is_only_listed_outside_ci(tmp_path):
    done = run(tmp_path, SKIPS["shared"], ci=False)
    assert done.returncode == 0, done.stdout
    assert "1 skipped" in done.stdout and "absent-thing" in done.stdout, done.stdout


def test_what_the_kernel_lacks_is_only_listed_in_ci(tmp_path):
    done = run(tmp_path, "def test_it(): skips.skip_on_this_kernel('no warp drive')", ci=True)
    assert done.returncode == 0, done.stdout
    assert "NOT RUN on this kernel: no warp drive" in done.stdout, done.stdout
