"""The docs' examples run, and the docs cover every flag.

Blocks marked `sh` or `python` run, page by page, in a folder where the demo has left its files.
Blocks marked `console` or `py` need a long time, a network or another framework, and do not.
"""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import typer

from capmin_compiler.cli.main import app
from capmin_compiler.demo import designs
from tests.builders import save, small_cnn, small_cnn_data
from tests.conftest import ROOT, needs_program

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(sh|python|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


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
        elif language == "toml":
            Path("circuit.toml").write_text(text)
        else:
            for line in text.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert program == "capminc"
                cli.ok(*arguments)


def test_every_flag_is_documented():
    manual = (ROOT / "docs/commands.md").read_text()
    for name, command in typer.main.get_command(app).commands.items():
        section = manual.partition(f"\n## {name}\n")[2].partition("\n## ")[0]
        shared = manual.partition("\n## Shared flags\n")[2].partition("\n## ")[0]
        for flag in (option for parameter in command.params for option in parameter.opts):
            assert not flag.startswith("--") or re.search(
                rf"{flag}\b|--no-{flag[2:]}", section + shared
            ), (name, flag)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [heading.lower().replace(" ", "-") for heading in headings], anchor
