import re
import shlex
import tomllib
from pathlib import Path

import pytest
from click.testing import CliRunner

import qlbm_tn as qt
from qlbm_tn.cli.main import command

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if "```" in page.read_text("utf-8")], ids=lambda p: p.name)
def test_every_example_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for source in blocks(page, "python"):
        exec(compile(source, page.name, "exec"), names)
    for case in blocks(page, "toml"):
        if name := re.match(r"# (\S+\.toml)\n", case):
            Path(name[1]).write_text(case, encoding="utf-8")
        assert qt.simulate(qt.Problem.from_dict(tomllib.loads(case))).certified
    for arguments in re.findall(r"qlbm-tn (.*)", "".join(blocks(page, "sh"))):
        outcome = CliRunner().invoke(command, shlex.split(arguments, comments=True))
        assert outcome.exit_code == 0, outcome.output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)(?:#([^)]*))?\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_ci_calls_the_readmes_test_command():
    (line,) = [line for line in "".join(blocks(PAGES[0], "sh")).splitlines() if "pytest" in line]
    assert line in (ROOT / ".ci" / "run").read_text(encoding="utf-8")


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: qlbm_tn\.(\w+)", (ROOT / "docs" / "reference.md").read_text(encoding="utf-8"), re.M)
    assert sorted(listed) == sorted(set(dir(qt)) - {"__version__"})


@pytest.mark.slow
def test_the_notebook_runs_and_shows_its_results(tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "docs" / "tour.ipynb", 4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [cell.outputs[-1].data["text/html"] for cell in notebook.cells if cell.cell_type == "code"]
    assert ["<img" in html for html in shown] == [False, True, True, True]
