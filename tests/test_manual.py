"""What the manual says of the code."""

import re

import pytest

from support.manual import ROOT, prose

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("CONTRIBUTING.md")), *sorted(ROOT.glob("docs/*.md"))]
FOLDERS = "|".join(path.parent.name for path in ROOT.glob("*/py.typed"))
SOURCE_PATH = (
    rf"({FOLDERS})/(.*/|.*\.(py|c))?|(benchmarks|docs|ovs-patches|packaging|scripts|tests|vagrant)/.*"
)
NOT_OURS = {"tests/oss-fuzz/bloom_target.c"}  # in Open vSwitch's tree

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def test_each_row_of_the_threat_model_names_tests_that_exist():
    section = (ROOT / "docs/security.md").read_text().partition("## Threat model")[2].partition("\n#")[0]
    _, _, *rows = (line.split("|")[-2] for line in section.splitlines() if line.startswith("|"))
    code = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    named = [re.findall(r"`(\w+)`", row) for row in rows]
    assert len(named) > 5 and all(named)
    assert [name for names in named for name in names if f"def test_{name}(" not in code] == []


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)", prose(page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """The file and the anchor of each link that stays in the checkout."""
    for target in re.findall(r"\]\((?!\w+:)([^)]+)\)", prose(page.read_text())):
        name, _, anchor = target.partition("#")
        yield (page.parent / name).resolve() if name else page, anchor


@each_page
def test_each_link_leads_to_a_file_and_a_heading(page):
    assert [file for file, _ in links(page) if not file.exists()] == []
    assert [
        (file.name, anchor) for file, anchor in links(page) if anchor and anchor not in anchors(file)
    ] == []


def test_the_readme_links_to_every_page():
    assert set(PAGES) - {file for file, _ in links(PAGES[0])} == {PAGES[0]}


@each_page
def test_each_source_path_exists(page):
    paths = re.findall(r"(?<![\w/.$-])(?:[\w-]+/)+(?:[\w.-]*\w)?(?![\w*])", page.read_text())
    ours = [path for path in paths if re.fullmatch(SOURCE_PATH, path) and path not in NOT_OURS]
    assert [path for path in ours if not (ROOT / path).exists()] == []
