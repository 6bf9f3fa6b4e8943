"""Coverage-guided fuzzing of each parser written here, for five minutes each.

The targets, and the properties that they check, are in tests/fuzz. TESSERA_FUZZ names some of them,
with commas between. What the fuzzer learns stays in the target folder for the next run.
"""

import os
import re
import resource
import subprocess

from support import ROOT, source

SECONDS = 300
WORK = ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "fuzzing"
COVERAGE = ["level=3", "inline-8bit-counters", "pc-table", "trace-compares"]

# Each target's longest input, and the sources whose string literals make its dictionary. A source
# is a crate's name, and then a file or folder among its modules.
TARGETS = {
    "rspec": (6_000, ["rspec/request", "rspec/namespaces.rs", "rspec/version.rs"]),
    "credential": (24_000, ["trust/credential.rs", "trust/dsig.rs", "trust/xml.rs"]),
    "urn": (600, ["model/urn.rs"]),
    "date": (80, ["model/time.rs"]),
    "ldap": (1_000, ["api/papi/ldap.rs", "model/package/rules.rs"]),
    "predicate": (1_000, ["api/volapi/predicate.rs", "api/volapi/values.rs"]),
    "expression": (600, ["model/service/expression.rs"]),
    "template": (400, ["api/oneflow/text.rs"]),
}


def measure(seed, scale):
    binary = build()
    for target in os.environ.get("TESSERA_FUZZ", ",".join(TARGETS)).split(","):
        yield target, fuzz(binary, target, seed, max(1, round(SECONDS * scale)))


def build():
    """Naming the platform keeps the coverage flags from build scripts and macros."""
    host = subprocess.check_output(["rustc", "--print", "host-tuple"], text=True).strip()
    flags = [
        "-Cpasses=sancov-module",
        *(f"-Cllvm-args=-sanitizer-coverage-{it}" for it in COVERAGE),
    ]
    command = ["cargo", "build", "--locked", "-p", "tessera-fuzz", "--profile", "fuzz"]
    features = "engine" if os.environ.get("OPENSSL_NO_VENDOR") else "engine,vendored-openssl"
    command += ["--features", features, "--target", host, "--target-dir", WORK]
    subprocess.run(command, check=True, cwd=ROOT, env={**os.environ, "RUSTFLAGS": " ".join(flags)})
    return WORK / host / "fuzz" / "tessera-fuzz"


def fuzz(binary, target, seed, seconds):
    longest, _ = TARGETS[target]
    corpus, words = WORK / "corpus" / target, WORK / f"{target}.dict"
    corpus.mkdir(parents=True, exist_ok=True)
    for number, example in enumerate(seeds(target)):
        (corpus / f"seed-{number}").write_bytes(example)
    words.write_text("".join(f'"{word}"\n' for word in dictionary(target)))
    options = {
        "seed": seed % 2**31,
        "max_total_time": seconds,
        "max_len": longest,
        "dict": words,
        "timeout": 20,
        "rss_limit_mb": 1024,
        "artifact_prefix": WORK / f"{target}-",
        "print_final_stats": 1,
    }
    before = cpu_seconds()
    done = subprocess.run(
        [binary, *(f"-{name}={value}" for name, value in options.items()), corpus],
        env={**os.environ, "TESSERA_FUZZ": target},
        stderr=subprocess.PIPE,
        errors="replace",
    )
    assert done.returncode == 0, f"{target}: {done.stderr[-40_000:]}"
    runs = int(re.search(r"number_of_executed_units: (\d+)", done.stderr)[1])
    edges = [int(count) for count in re.findall(r" cov: (\d+)", done.stderr)]
    return (
        f"{runs:,} inputs in {seconds} s ({cpu_seconds() - before:.0f} s of CPU), "
        f"{edges[-1]:,} edges ({edges[0]:,} at the start), no finding"
    )


def seeds(target):
    if target == "rspec":
        files = [*ROOT.glob("rspec/examples/*"), *ROOT.parent.glob("shared/corpus/rspec/*/*")]
    elif target == "credential":
        files = ROOT.glob("certs/vectors/*.xml")
    else:
        return (ROOT / "tests/fuzz/seeds" / f"{target}.txt").read_bytes().splitlines()
    findings = ROOT.glob(f"tests/fuzz/seeds/{target}/*")
    return [file.read_bytes() for file in sorted([*files, *findings])]


def dictionary(target):
    _, sources = TARGETS[target]
    paths = (path.split("/", 1) for path in sources)
    code = "".join(source.read(source.crate(crate) / module) for crate, module in paths)
    words = set(re.findall(r'"([!#-\[\]-~]{1,60})"', code))
    if target in ("rspec", "credential"):
        names = [word for word in words if word.isidentifier()]
        words |= {form.format(name) for name in names for form in ("<{}/>", " {}='a'", " {}='1'")}
        words |= {
            "&amp;",
            "&#10;",
            "<![CDATA[a]]>",
            "<!---->",
            "<?a?>",
            " xmlns=''",
            " xmlns:a='a'",
        }
    return sorted(words)


def cpu_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
