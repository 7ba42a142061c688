"""The manual's examples run, and what it quotes is so."""

import re
import shlex

import pytest
from support import CORPUS, ROOT, from_text, statement_numbers

import pmp_check
import transcribe
from pmp_check.cli.commands import dispatch
from transcribe import limits

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"))


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def executed(page):
    namespace = {}
    for block in blocks(page, "python"):
        exec(block, namespace)
    return namespace


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pages_with("python")
def test_python_examples(page):
    namespace = executed(page)
    for name in [name for name in namespace if name.startswith("test_")]:
        namespace[name]()
    assert namespace.keys() & {"pmp_check", "transcribe"}


@pages_with("console")
def test_commands_print_what_is_shown(page, capsys):
    def without_rounding(text):
        return re.sub(r"\d\.\de[-+]\d\d", "tiny", text).split()

    for call in "".join(blocks(page, "console")).split("$ sampled-pmp ")[1:]:
        line, _, shown = call.partition("\n")
        assert dispatch(shlex.split(line)) == 0
        printed = capsys.readouterr().out
        assert not shown or without_rounding(printed) == without_rounding(shown)


def test_the_file_and_the_python_are_the_same_problem(tmp_path):
    page = ROOT / "docs" / "problems.md"
    from_file = transcribe.solve(from_text(tmp_path, blocks(page, "toml")[0]))
    pmp_check.assert_agree(from_file, executed(page)["result"].direct, tol=1e-8)


@pytest.mark.parametrize(
    ("name", "variable"), [("path-constraints.md", "problem"), ("digital-controllers.md", "tank")]
)
def test_the_file_and_the_python_state_the_same(tmp_path, name, variable):
    page = ROOT / "docs" / name
    from_file = from_text(tmp_path, blocks(page, "toml")[0])
    expected = statement_numbers(executed(page)[variable])
    assert statement_numbers(from_file) == pytest.approx(expected, nan_ok=True)


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, CORPUS / "README.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (name, anchor)


def test_the_pseudo_code_uses_the_names_of_the_source():
    files = [*(ROOT / "transcribe").rglob("*.py"), *(ROOT / "pmp_check").rglob("*.py")]
    source = "".join(file.read_text(encoding="utf-8") for file in files)
    defined = set(re.findall(r"(?:def|class) (\w+)", source))
    called = set(re.findall(r"(\w\w+)\(", "".join(blocks(ROOT / "docs/architecture.md", "text"))))
    assert len(called) > 30 and called - defined == set()


def test_the_stated_limits():
    text = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
    for name, value in vars(limits).items():
        if name.isupper():
            assert (f"{value // 10**6} MB" if name.endswith("BYTES") else f"{value:,}") in text
