"""The source and the manual keep the shape that they claim to have."""

import re

from support import ROOT

SRC, DOCS = ROOT / "src", ROOT / "docs"

# What each module may import, beside itself.
IMPORTS = {
    "cli": "backup server api aggregate driver gateway guest store image config trust rspec model",
    "backup": "server aggregate store telemetry config trust model",
    "server": (
        "api reconcile aggregate gateway driver store image telemetry config trust crowd model"
    ),
    "api": "aggregate driver guest store telemetry trust rspec model",
    "reconcile": "aggregate gateway driver guest telemetry model",
    "aggregate": "store image telemetry config trust rspec crowd model",
    "gateway": "driver guest crowd model",
    "driver": "guest image tree model",
    "image": "tree model",
    "store": "model",
    "guest": "model",
    "telemetry": "model",
    "config": "model",
    "trust": "model",
    "rspec": "model",
    "crowd": "",
    "tree": "",
    "model": "",
}
APIS = {
    "console",
    "federation",
    "geni",
    "oneflow",
    "papi",
    "protogeni",
    "tessera",
    "vmpooler",
    "volapi",
}


def source(path):
    """The code of a module, less its unit tests and the in-node program, a crate of its own."""
    files = [*path.rglob("*.rs"), *path.parent.glob(f"{path.name}.rs")]
    texts = (file.read_text() for file in files if SRC / "guest/program" not in file.parents)
    return "".join(text.partition("#[cfg(test)]\nmod tests {")[0] for text in texts)


def test_imports_point_one_way():
    assert {path.stem for path in SRC.iterdir()} - {"lib", "main"} == IMPORTS.keys()
    for module, allowed in IMPORTS.items():
        code = source(SRC / module)
        groups = " ".join(re.findall(r"crate::\{([^}]*)\}", code))
        imported = {*re.findall(r"crate::(\w+)", code), *re.findall(r"\w+", groups)}
        assert imported & IMPORTS.keys() <= {module, *allowed.split()}, module


def test_no_api_imports_another():
    for api in APIS:
        code = source(SRC / "api" / api)
        assert code, api
        assert set(re.findall(r"api::(\w+)", code)) & APIS <= {api}, api


def test_every_setting_is_in_the_reference():
    page = (DOCS / "settings.md").read_text()
    sections = re.findall(r"^section!\(\w+ \{(.*?)^\}\);", source(SRC / "config"), re.S | re.M)
    keys = {key for section in sections for key in re.findall(r"^    (\w+):", section, re.M)}
    assert len(keys) > 30
    assert {key for key in keys if f"`{key}`" not in page} == set()


def test_every_command_is_in_the_reference(site):
    page = (DOCS / "commands.md").read_text()
    listing = site.run("--help").stdout.partition("Commands:")[2].partition("Options:")[0]
    commands = set(re.findall(r"^  (\S+)", listing, re.M)) - {"help"}
    assert "up" in commands
    assert {name for name in commands if not re.search(f"`{name}[` ]", page)} == set()


def test_the_manuals_links_lead_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
        return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}

    broken = []
    for page in [ROOT / "README.md", *DOCS.glob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!\w+://)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []
