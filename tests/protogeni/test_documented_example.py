"""The example in docs/protogeni.md, run as it is printed but for the port."""

import re
import subprocess
import sys

from support import ROOT


def test_the_example_ends_in_a_login(site):
    [example] = re.findall(r"```python\n(.*?)```", (ROOT / "docs/protogeni.md").read_text(), re.S)
    user = site.user()

    def run(*argv):
        options = {"cwd": user.folder, "input": "", "text": True, "stdout": subprocess.PIPE}
        return subprocess.run(argv, check=True, **options).stdout.splitlines()

    status, line = run(sys.executable, "-c", example.replace(":12369", f":{site.port}"))
    assert status == "ready"
    assert run(*line.split(), "whoami") == [user.name]
    site.run("down", "demo")
