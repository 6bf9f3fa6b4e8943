"""The source and the manual keep the shape that they claim to have."""

import re

from support import ROOT, source

DOCS = ROOT / "docs"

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


def test_no_adapter_imports_another():
    """The adapters are modules of one crate, so the compiler cannot keep them apart."""
    folder = source.crate("api")
    for api in APIS:
        files = [*(folder / api).rglob("*.rs"), *folder.glob(f"{api}.rs")]
        code = source.without_tests(files)
        assert code, api
        groups = " ".join(re.findall(r"\b(?:crate|api)::\{([^;]*)\};", code))
        imported = {
            *re.findall(r"\b(?:crate::api|crate|super)::(\w+)", code),
            *re.findall(r"(?<!::)\b\w+", groups),
        }
        assert imported & APIS <= {api}, api


def test_every_setting_is_in_the_reference():
    page = (DOCS / "settings.md").read_text()
    code = source.without_tests(source.SRC.glob("**/config/**/*.rs"))
    sections = re.findall(r"^section!\(\w+ \{(.*?)^\}\);", code, re.S | re.M)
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
