"""Runs the long tests that are named, or all of them, and prints a Markdown table of figures."""

import argparse
import importlib
import pkgutil
import time
from pathlib import Path

found = pkgutil.iter_modules([str(Path(__file__).parent)])
subjects = [module.name for module in found if not module.name.startswith("_")]

parser = argparse.ArgumentParser(prog="tests/run soak", description=__doc__)
parser.add_argument("subjects", nargs="*", metavar="SUBJECT", help=", ".join(subjects))
parser.add_argument("--seed", type=int, default=1, help="of every random choice (default: 1)")
parser.add_argument("--scale", type=float, default=1, help="0.1 is a tenth of a full run")
options = parser.parse_args()
if unknown := set(options.subjects) - set(subjects):
    parser.error(f"there is no subject {', '.join(unknown)}: choose from {', '.join(subjects)}")

print("| Subject | What | Figure |\n|---|---|---|", flush=True)
for subject in options.subjects or subjects:
    began = time.monotonic()
    module = importlib.import_module(f"soak.{subject}")
    for what, figure in module.measure(options.seed, options.scale):
        print(f"| {subject} | {what} | {figure} |", flush=True)
    print(f"| {subject} | Time taken | {time.monotonic() - began:.0f} s |", flush=True)
