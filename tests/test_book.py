"""The book and the single pages as a reader meets them: in a browser, with no network."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from nbformat.v4 import new_markdown_cell, new_notebook

import akmlib as akm
from akmlib.batch.reproduce import find_notebooks
from akmlib.batch.runner import read_notebook
from akmlib.batch.webpage import to_html

pytestmark = pytest.mark.slow

ROOT = Path(__file__).resolve().parents[1]
BROWSERS = ("chromium", "chromium-browser", "google-chrome", "chrome", "msedge")
PHONE = {"width": 375, "height": 700}
each_notebook = pytest.mark.parametrize("path", find_notebooks(), ids=lambda path: path.stem)


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    """Built as `make book` builds it: a broken link or a bad docstring is an error."""
    pytest.importorskip("myst_nb", reason="the extra `book` is not installed")
    folder = tmp_path_factory.mktemp("built")
    options = ["-q", "-W", "-c", ROOT / "book", "-d", folder / "doctrees"]
    command = [sys.executable, "-m", "sphinx", *options, ROOT, folder / "book"]
    built = subprocess.run(command, capture_output=True, encoding="utf-8")
    assert built.returncode == 0, built.stderr
    return folder / "book"


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    if program is None:
        pytest.skip("there is no Chromium, Chrome or Edge on the path")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def tab(browser):
    """A tab with no network. It must ask for nothing but files that exist, and raise no error."""
    context = browser.new_context(offline=True, viewport=PHONE)
    page, faults = context.new_page(), []
    page.on("request", lambda asked: re.match("file:|data:", asked.url) or faults.append(asked.url))
    page.on("requestfailed", lambda asked: faults.append(asked.url))
    page.on("pageerror", lambda error: faults.append(error.message))
    yield page
    context.close()
    assert faults == []


def visit(tab, path):
    tab.goto(path.as_uri())
    tab.evaluate("document.fonts.ready")


def single_page(folder, notebook):
    path = folder / "page.html"
    path.write_text(to_html(notebook, "A page"), encoding="utf-8")
    return path


def test_book_holds_every_notebook_and_page_of_the_manual(book):
    contents = (book / "index.html").read_text(encoding="utf-8")
    for source in [*find_notebooks(), *(ROOT / "docs").glob("*.md")]:
        assert f'href="{source.parent.name}/{source.stem}.html"' in contents


def test_reference_has_every_public_name(book):
    reference = (book / "docs" / "api.html").read_text(encoding="utf-8")
    assert [name for name in akm.__all__ if f'id="akmlib.{name}' not in reference] == []


def test_no_formula_or_link_is_left_as_text(book):
    for path in book.rglob("*.html"):
        page = path.read_text(encoding="utf-8")
        assert not re.search(r"<m[ion][^>]*>\\\w", page), path.name
        assert not re.search(r'href="(?!http)[^"]*\.(md|ipynb)[#"]', page), path.name


@each_notebook
def test_every_exercise_has_a_folded_answer(path):
    prose = "\n".join(c.source for c in read_notebook(path).cells if c.cell_type == "markdown")
    exercises = prose.partition("## Exercises")[2].partition("\n## ")[0]
    questions = re.sub("<details>.*?</details>", "", exercises, flags=re.DOTALL)
    numbered = re.findall(r"^\d+\. ", questions, re.MULTILINE)
    assert 0 < len(numbered) == exercises.count("<details><summary>Answer</summary>")


def test_no_page_of_the_book_asks_for_the_network_or_outgrows_a_phone(book, tab):
    for path in book.rglob("*.html"):
        visit(tab, path)
        assert tab.evaluate("document.documentElement.scrollWidth") <= PHONE["width"], path.name


@each_notebook
def test_no_single_page_asks_for_the_network(path, tab, tmp_path):
    visit(tab, single_page(tmp_path, read_notebook(path)))
    assert tab.locator("h1").count() == 1


def test_search_works_from_disk(book, tab):
    tab.goto((book / "search.html").as_uri() + "?q=segregation")
    tab.locator('ul.search a[href*="05_kss_comparison"]').first.wait_for()
    assert tab.locator('ul.search a[href*="reproducing"]').count() == 0


def drawn(tab, formula):
    """The pixels of one formula, set alone at a fixed place."""
    fixed = "position: fixed; top: 0; left: 0; z-index: 99; background: white; font-size: 60px"
    formula.evaluate(f"element => document.body.append(element) || (element.style = '{fixed}')")
    picture = tab.screenshot(clip={"x": 0, "y": 0, "width": 30, "height": 35})
    formula.page.evaluate("document.body.lastChild.remove()")
    return picture


def has_its_own_font(tab):
    return tab.evaluate("[...document.fonts].some(font => font.status == 'loaded')")


def test_gothic_letters_differ_from_italic_ones_in_the_book(book, tab):
    visit(tab, book / "docs" / "notation.html")
    row = tab.locator("tr", has_text="The adjacency matrix").locator("math")
    assert row.all_text_contents() == ["B", "𝔅"] and has_its_own_font(tab)
    assert drawn(tab, row.first) != drawn(tab, row.first)  # drawing one takes it from the row


@pytest.mark.parametrize("styled", [r"\mathfrak{B}", r"\mathfrak B", r"\mathbb B", r"\mathbf B"])
def test_styled_letters_differ_from_italic_ones_in_a_single_page(tab, tmp_path, styled):
    notebook = new_notebook(cells=[new_markdown_cell(f"$B$ and $B$ and ${styled}$")])
    visit(tab, single_page(tmp_path, notebook))
    italic, again, other = (drawn(tab, tab.locator("math").first) for _ in range(3))
    assert has_its_own_font(tab) and italic == again != other
