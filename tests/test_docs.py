"""Every Python example in the manual runs, and every link leads somewhere.

A page's ``python`` blocks run in order, as one program. Those that import torch run only in its session, after the
page's first block. A ``py`` block needs a GPU or several processes, and is only compiled.
"""

import importlib.util
import re
import tomllib
from pathlib import Path

import pytest

from gave_xp.methods._registry import presets

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def programs():
    for page in PAGES:
        if plain := [block for block in blocks(page) if not re.search("import (torch|jax)", block)]:
            yield pytest.param(plain, id=page)
        if with_torch := [block for block in blocks(page) if "import torch" in block]:
            yield pytest.param(plain[:1] + with_torch, id=f"{page} with torch", marks=pytest.mark.torch)
        if with_jax := [block for block in blocks(page) if "import jax" in block]:
            needs_jax = pytest.mark.skipif(not importlib.util.find_spec("jax"), reason="JAX is not installed")
            yield pytest.param(with_jax, id=f"{page} with JAX", marks=needs_jax)


@pytest.mark.parametrize("program", list(programs()))
def test_the_examples_run(program, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = {"__name__": "__main__"}
    for block in program:
        exec(block, variables)
    assert "gx" in variables


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", PAGES[page].read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = PAGES[page].parent / name if name else PAGES[page]
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], link


def test_the_readme_lists_every_page_and_the_manual_every_method():
    readme, methods = (PAGES[page].read_text(encoding="utf-8") for page in ("README.md", "methods.md"))
    assert [page for page in PAGES if page != "README.md" and f"{page})" not in readme] == []
    rows = "".join(re.findall(r'^\| `".*?\|', methods, re.MULTILINE))
    assert [name for name in presets() if f'`"{name.removesuffix(" (jacobian)")}"`' not in rows] == []


def test_the_changelog_begins_with_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
    assert re.findall("^## (.*)", PAGES["CHANGELOG.md"].read_text(encoding="utf-8"), re.MULTILINE)[0] == version
