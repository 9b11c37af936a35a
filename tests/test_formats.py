"""Released formats keep opening. Never regenerate a fixture: add one for each version."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import capmin_compiler
from capmin_compiler import LoweredModel, Simulator
from capmin_compiler.studies.points import Job

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize("name", ["capmin-v", "codesign"])
@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_lowered_files_of_version_1_give_the_same_bits(name, backend):
    stored, model = (
        np.load(FIXTURES / "outputs-v1.npz"),
        LoweredModel.load(FIXTURES / f"{name}-v1.onnx"),
    )
    for variation in ("read", "chip"):
        found = Simulator(model, backend).run(stored["x"], 7, variation)
        np.testing.assert_array_equal(found, stored[f"{name}-{variation}"])
    assert model.describe()["options"]["method"] == name


def test_a_study_of_version_1_resumes_without_measuring(tmp_path, monkeypatch):
    monkeypatch.delattr(Job, "measure")
    folder = shutil.copytree(FIXTURES / "study-v1", tmp_path / "study")
    data = FIXTURES / "outputs-v1.npz"
    with pytest.warns(capmin_compiler.CapminWarning, match="one split"):
        rows = capmin_compiler.sweep(
            FIXTURES / "source.onnx", data, folder, methods="capmin", levels=6
        )
    stored = json.loads((FIXTURES / "study-v1/results.json").read_text())["points"]
    assert [row["accuracy"] for row in rows] == [point["accuracy"] for point in stored]


def test_every_public_name_loads_and_is_documented():
    from capmin_compiler import training

    for module in (capmin_compiler, training):
        documented = (FIXTURES.parent.parent / "docs/python.md").read_text()
        for name in module.__all__:
            assert getattr(module, name).__name__ == name
            assert f"`{name}" in documented
