"""The manual's links lead somewhere, its snippets run, and its reference is current.

On the line above a snippet, `<!-- file: NAME -->` saves it, and `<!-- not run: WHY -->` skips it.
"""

import re
import shlex
import sys
import tomllib
from pathlib import Path
from types import ModuleType

import pytest

from scattermap.flowgraphs import Flowgraph
from scattermap.tools import reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SNIPPET = re.compile(
    r"^(?:<!-- (file|not run): ([^\n]*) -->\n)?```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE
)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (file, anchor)


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []


def test_the_reference_is_current():
    assert (ROOT / "docs" / "reference.md").read_text() == reference.page(), (
        "its first lines say how to make it"
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```" in page.read_text()], ids=lambda page: page.name
)
def test_snippets_run(page, tmp_path, monkeypatch, cli):
    """Python is run, TOML is parsed and a flowgraph checked, and the tutorial's commands are run too."""
    monkeypatch.chdir(tmp_path)
    for example in (ROOT / "examples").glob("*.py"):
        (tmp_path / example.name).write_text(example.read_text())
    script = ModuleType("snippets")
    monkeypatch.setitem(sys.modules, script.__name__, script)
    for mark, name, language, text in SNIPPET.findall(page.read_text()):
        if mark == "not run":
            continue
        if mark == "file":
            Path(name).write_text(text)
        if language == "python":
            exec(compile(text, page, "exec"), vars(script))
        elif language == "toml":
            table = tomllib.loads(text)
            if "extends" in table and table.keys() & {"blocks", "edges"}:
                Path("graph.toml").write_text(text)
                assert Flowgraph.load(tmp_path / "graph.toml").check().blocks
        elif language == "sh" and page.name == "tutorial.md":
            cli(*shlex.split(text)[1:])
