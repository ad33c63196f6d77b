"""The manual's code prints what the pages show, its links resolve, and its layers are true."""

import re
import sys
from types import ModuleType

import pytest

from tests.support import ROOT
from tests.test_layers import LAYERS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A Python block, and the text block that follows it directly, if there is one.
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.S | re.M)


def text_of(page):
    return page.read_text(encoding="utf-8")


def prose_of(page):
    return re.sub(r"^```.*?^```", "", text_of(page), flags=re.S | re.M)


def without_what_varies(log):
    """Return a log's lines without the version, times, rounding errors and a curve's steps."""
    lines = []
    for line in log:
        is_curve_row = re.fullmatch(r"[-+.e\d ]+", line)
        if is_curve_row or re.fullmatch(r"(search|proof): \d+ nodes", line):
            continue
        if line.startswith("seconds:"):
            line = re.sub(r"[\d.]+", "#", line)
        lines.append(re.sub(r"pyomo-lpcc \S+|[\d.]+ s$|\d+ steps|violation \S+", "#", line))
    return lines


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in text_of(page)], ids=lambda page: page.name
)
def test_the_code_prints_what_the_page_shows(page, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    script = ModuleType("manual_page")
    monkeypatch.setitem(sys.modules, script.__name__, script)
    examples = EXAMPLE.findall(text_of(page))
    assert len(examples) == text_of(page).count("```python")
    for code, output in examples:
        exec(code, vars(script))
        printed = capsys.readouterr().out.splitlines()
        shown = output.splitlines() or re.findall(r"print\(.*\)  # (.*)", code)
        if "tee=True" in code:
            printed = without_what_varies(printed)
            shown = without_what_varies(shown)
        assert printed == shown, code


def anchors_of(page):
    """Return the anchors that GitHub makes of a page's headings."""
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_anchors_resolve(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose_of(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors_of(target), link


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_files_and_commands_that_a_page_names_exist(page):
    text = text_of(page)
    for module in re.findall(r"python -m ((?:tests|pyomo_lpcc)[\w.]*\w)", text):
        location = ROOT / module.replace(".", "/")
        assert location.with_suffix(".py").exists() or (location / "__main__.py").exists(), module
    for run in re.findall(r"python -m tests.long_runs (\w+)", text):
        assert (ROOT / "tests" / "long_runs" / f"{run}.py").exists(), run
    files_to_create = re.findall(r"Save\sit\sas\s`(.*?)`", text)
    for path in re.findall(r"`(\w+/[\w/]+\.py)`", text):
        exists = (ROOT / path).exists() or (ROOT / "pyomo_lpcc" / path).exists()
        assert exists or path in files_to_create, path


def test_the_readme_links_to_every_page():
    linked = set(re.findall(r"\(docs/(\w+\.md)", text_of(PAGES[0])))
    assert linked == {page.name for page in PAGES[1:]}


def test_the_manual_lists_the_layers_that_are_enforced():
    section = text_of(ROOT / "docs" / "contributing.md").split("## The layers")[1]
    lines = re.search(r"```text\n(.*?)```", section, re.S)[1].splitlines()
    listed = [set(line.split(", ")) for line in reversed(lines)]
    assert listed == [set(layer.split()) for layer in LAYERS]
