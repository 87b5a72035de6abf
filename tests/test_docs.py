import re
import tomllib
from pathlib import Path

import pytest

from scattermap.flowgraphs import Flowgraph

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (file, anchor)


@pytest.mark.parametrize("name", ["experiments.md", "mobile.md"])
def test_the_flowgraphs_on_a_page_are_sound(tmp_path, name):
    texts = re.findall(r"```toml\n(.*?)```", (ROOT / "docs" / name).read_text(), re.DOTALL)
    (text,) = (each for each in texts if "extends" in tomllib.loads(each))
    (tmp_path / "graph.toml").write_text(text)
    assert len(Flowgraph.load(tmp_path / "graph.toml").check().blocks) == 9
