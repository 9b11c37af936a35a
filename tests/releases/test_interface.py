"""Every flag, name and key that a release had is still there.

fixtures/2ac4163/interface.json was recorded from that release. Never record it again.
"""

import dataclasses
import inspect
import json
import shutil
from functools import reduce
from pathlib import Path

import pytest
import typer

import capmin_compiler
import capmin_compiler.training
from capmin_compiler.cli.main import app
from tests.conftest import ROOT, needs_program

FIXTURES = ROOT / "tests/fixtures"
RELEASED = json.loads((FIXTURES / "2ac4163/interface.json").read_text())


def test_every_released_flag_is_still_taken():
    commands = typer.main.get_command(app).commands
    for name, flags in RELEASED["flags"].items():
        found = {flag for one in commands[name].params for flag in (*one.opts, *one.secondary_opts)}
        assert set(flags) <= found, name


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_released_name_keeps_its_parameters(name):
    *path, last = name.split(".")
    owner = reduce(getattr, path, capmin_compiler)
    if dataclasses.is_dataclass(owner) and last in owner.__dataclass_fields__:
        return
    found = getattr(owner, last)
    if (released := RELEASED["names"][name]) is None:
        return
    parameters = [x for x in inspect.signature(found).parameters if x != "self"]
    positional = [x for x in released if not x.startswith("*")]
    assert parameters[: len(positional)] == positional
    assert {x.removeprefix("*") for x in released} <= set(parameters)


def test_every_released_circuit_key_is_still_an_attribute():
    for kind, keys in RELEASED["circuit_keys"].items():
        circuit = capmin_compiler.Circuit(kind=kind)
        assert capmin_compiler.Circuit(**{key: getattr(circuit, key) for key in keys}) == circuit


def key_paths(value, prefix=""):
    if isinstance(value, list):
        return {path for item in value for path in key_paths(item, prefix)}
    if not isinstance(value, dict):
        return set()
    inner = (key_paths(item, f"{prefix}{key}.") for key, item in value.items())
    return {prefix + key for key in value}.union(*inner)


@needs_program("ngspice")
@pytest.mark.usefixtures("one_figure")
def test_every_released_json_key_and_csv_column_is_still_printed(cli):
    shutil.copy(FIXTURES / "source.onnx", "source.onnx")
    shutil.copy(FIXTURES / "outputs-v1.npz", "data.npz")
    for command, keys in RELEASED["json_keys"].items():
        assert set(keys) <= key_paths(cli.json(*command.split())), command
    columns = Path("swept/results.csv").read_text().splitlines()[0].split(",")
    assert columns[: len(RELEASED["csv_columns"])] == RELEASED["csv_columns"]
