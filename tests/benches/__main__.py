"""Runs the benchmarks that are named, or all of them, and prints a Markdown table."""

import argparse
import importlib
import pkgutil
from pathlib import Path

from . import _peers

found = pkgutil.iter_modules([str(Path(__file__).parent)])
subjects = [module.name for module in found if not module.name.startswith("_")]

parser = argparse.ArgumentParser(prog="tests/run bench", description=__doc__)
parser.add_argument("subjects", nargs="*", metavar="SUBJECT", help=", ".join(subjects))
_peers.add_options(parser)
chosen = _peers.read_options(parser).subjects or subjects
if unknown := set(chosen) - set(subjects):
    parser.error(f"there is no benchmark {', '.join(unknown)}: choose from {', '.join(subjects)}")

print("| Work | Measured | Target | Met |\n|---|---|---|---|")
for subject in chosen:
    for row in importlib.import_module(f"benches.{subject}").measure():
        met = {True: "yes", False: "NO", None: ""}[row.met]
        print(f"| {row.work} | {row.figure} | {row.target} | {met} |", flush=True)
