"""The short form of `tests/run soak fuzz`: its checks, on its seeds and on changes to them."""

import os
import random
import subprocess

import pytest

from soak import fuzz
from support import BINARY

CHECKER = BINARY.with_name("tessera-fuzz")
CHANGES = 300


def changed(seeds, words, chance):
    """A seed in which a few bytes give way to nothing, a word, or a piece of another seed."""
    text, other = chance.choice(seeds), chance.choice(seeds)
    at, start = chance.randrange(len(text)), chance.randrange(len(other))
    piece = chance.choice([b"", chance.choice(words).encode(), other[start : start + 40]])
    return text[:at] + piece + text[at + chance.choice([0, 1, 8]) :]


@pytest.mark.skipif(not CHECKER.exists(), reason="NOT RUN: build with `cargo build --workspace`")
@pytest.mark.parametrize("target", fuzz.TARGETS)
def test_a_parser_keeps_its_properties(target, tmp_path):
    chance, words = random.Random(1), fuzz.dictionary(target)
    seeds = [seed for seed in fuzz.seeds(target) if len(seed) <= fuzz.TARGETS[target][0]]
    inputs = [*seeds, *(changed(seeds, words, chance) for _ in range(CHANGES))]
    files = [tmp_path / str(number) for number in range(len(inputs))]
    for file, text in zip(files, inputs, strict=True):
        file.write_bytes(text)
    env = {**os.environ, "TESSERA_FUZZ": target}
    done = subprocess.run([CHECKER, *files], env=env, capture_output=True, text=True)
    tried = done.stdout.splitlines()
    assert (done.returncode, len(tried)) == (0, len(files)), f"{tried[-1:]}: {done.stderr}"
