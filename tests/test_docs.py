"""The docs' examples run, and the docs cover every flag.

Blocks marked `sh` or `python` run, page by page, in a folder where the demo has left its files.
Blocks marked `console` or `py` need a long time, a network or another framework, and do not.
"""

import re
import shlex
from pathlib import Path

import nbformat
import numpy as np
import pytest
import typer
from nbclient import NotebookClient

from capmin_compiler import __version__
from capmin_compiler.cli.main import app
from capmin_compiler.demo import designs
from tests.builders import save, small_cnn, small_cnn_data
from tests.conftest import ROOT, needs_program

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SAVED_AS = {"toml": "circuit.toml", "csv": "spikes.csv"}
BLOCK = re.compile(r"^```(sh|python|toml|csv)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@needs_program("ngspice")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_the_examples_run(cli, page):
    # A small model under the demo's names keeps this quick.
    Path("capmin-demo").mkdir()
    save(small_cnn(["conv2", "fc1", "fc2"]), f"capmin-demo/{designs.MODEL}")
    np.savez(f"capmin-demo/{designs.DATA}", **small_cnn_data())
    names = {}
    for language, text in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(text, names)
        elif language in SAVED_AS:
            Path(SAVED_AS[language]).write_text(text)
        else:
            for line in text.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert program == "capminc"
                cli.ok(*arguments)


def test_every_flag_is_documented_for_the_commands_that_take_it():
    manual = (ROOT / "docs/commands.md").read_text()
    commands = typer.main.get_command(app).commands
    shared = {name: set() for name in commands}
    for flags, takers in re.findall(
        r"(?m)^\| (`.*?) \| (.*?) \|", manual.split("## Shared flags")[1]
    ):
        for name in commands if takers == "all" else takers.split(", "):
            shared[name] |= set(re.findall(r"--[\w-]+", flags.replace("--no-", "--")))
    for name, command in commands.items():
        section = manual.partition(f"\n## {name}\n")[2].partition("\n## ")[0]
        own = set(re.findall(r"--[\w-]+", section.replace("--no-", "--")))
        flags = {flag for one in command.params for flag in one.opts if flag.startswith("--")}
        assert shared[name] <= flags <= own | shared[name], name


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_a_link_leads_to_the_page_or_section_that_it_names(page):
    links = re.findall(r"\[([^]]*)\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text())
    for text, target, anchor in links:
        path = page.parent / target if target else page
        assert path.exists(), target
        if path.suffix == ".md" and path.resolve() != ROOT / "README.md":
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            by_anchor = {re.sub("[',?]", "", x.lower()).replace(" ", "-"): x for x in headings}
            assert " ".join(text.split()) == (by_anchor | {"": headings[0]})[anchor]


def test_the_manuals_first_page_lists_every_page():
    index = (ROOT / "docs/README.md").read_text()
    assert [page.name for page in PAGES if f"({page.name})" not in index] == ["README.md"] * 2


def test_the_tutorial_runs_and_shows_tables_and_plots(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # beside another test, a second one only spins
    notebook = nbformat.read(ROOT / "docs/tutorial.ipynb", 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [x.get("data", {}) for cell in notebook.cells for x in cell.get("outputs", [])]
    assert sum("image/png" in x for x in shown) == 3
    assert sum("<table" in x.get("text/html", "") for x in shown) == 4


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text()
