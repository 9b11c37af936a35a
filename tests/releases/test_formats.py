"""Released formats keep opening. Never regenerate a fixture: add one for each version."""

import hashlib
import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx
import pytest

import capmin_compiler
from capmin_compiler import LoweredModel, Simulator
from capmin_compiler.common import formats
from capmin_compiler.model import metadata
from capmin_compiler.model.design import Design
from capmin_compiler.sweeps.points import PointMeasurer

pytestmark = pytest.mark.usefixtures("one_figure")

FIXTURES = Path(__file__).parent.parent / "fixtures"


@pytest.mark.parametrize("name", ["capmin-v", "codesign"])
@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_lowered_files_of_version_1_give_the_same_bits(name, backend):
    stored = np.load(FIXTURES / "outputs-v1.npz")
    model = LoweredModel.load(FIXTURES / f"{name}-v1.onnx")
    for variation in ("read", "chip"):
        found = Simulator(model, backend).run(stored["x"], 7, variation)
        np.testing.assert_array_equal(found, stored[f"{name}-{variation}"])
    assert model.describe()["options"]["method"] == name


def test_a_study_of_version_1_resumes_without_measuring(tmp_path, monkeypatch):
    monkeypatch.delattr(PointMeasurer, "measure")
    folder = shutil.copytree(FIXTURES / "study-v1", tmp_path / "study")
    data = FIXTURES / "outputs-v1.npz"
    with pytest.warns(capmin_compiler.CapminWarning, match="one split"):
        rows = capmin_compiler.sweep(
            FIXTURES / "source.onnx", data, folder, methods="capmin", levels=6
        )
    stored = json.loads((FIXTURES / "study-v1/results.json").read_text())["points"]
    assert [row["accuracy"] for row in rows] == [point["accuracy"] for point in stored]


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_a_lowered_file_of_version_2_gives_the_same_bits(backend):
    x, stored = np.load(FIXTURES / "outputs-v1.npz")["x"], np.load(FIXTURES / "outputs-v2.npz")
    model = LoweredModel.load(FIXTURES / "retrained-v2.onnx")
    for name, calibrate in (("plain", False), ("calibrated", True)):
        found = Simulator(model, backend, calibrate=calibrate).run(x, 7)
        np.testing.assert_array_equal(found, stored[name])
    assert (model.describe()["format_version"], model.describe()["retraining"]["epoch"]) == (2, 1)


def test_a_grown_study_of_version_2_resumes_without_measuring(tmp_path, monkeypatch):
    monkeypatch.delattr(PointMeasurer, "measure")
    folder = shutil.copytree(FIXTURES / "study-v2", tmp_path / "study")
    settings = {"sigma": 0, "circuit": "sky130", "calibrate": True, "repeats": 2}
    with pytest.warns(capmin_compiler.CapminWarning, match="one split"):
        rows = capmin_compiler.sweep(
            FIXTURES / "source.onnx",
            FIXTURES / "outputs-v1.npz",
            folder,
            methods="capmin",
            levels=7,
            **settings,
        )
    stored = json.loads((FIXTURES / "study-v2/results.json").read_text())["points"]
    assert [row["accuracy"] for row in rows] == [point["accuracy"] for point in stored]


SECOND = FIXTURES / "48d5929"
SECOND_DESIGNS = ["chips", "bank", "one-cycle", "spike-times"]


@pytest.mark.filterwarnings("ignore:.*without --calibrate")
@pytest.mark.parametrize("name", SECOND_DESIGNS)
@pytest.mark.parametrize("variation", ["read", "chip"])
def test_the_chips_of_version_2_give_the_same_bits(name, variation):
    x, stored = np.load(FIXTURES / "outputs-v1.npz")["x"], np.load(SECOND / "outputs.npz")
    for state, calibrate in (("raw", False), ("calibrated", True)):
        found = Simulator(SECOND / f"{name}.onnx", calibrate=calibrate).run(x, 7, variation)
        np.testing.assert_array_equal(found, stored[f"{name}-{variation}-{state}"])


def assert_holds(found, released, corrected=()):
    if isinstance(released, dict):
        for key in released.keys() - {"circuit_known", *corrected}:
            assert_holds(found[key], released[key], corrected)
    elif isinstance(released, list):
        for pair in zip(found, released, strict=True):
            assert_holds(*pair, corrected)
    else:
        assert found == pytest.approx(released)


@pytest.mark.parametrize("name", SECOND_DESIGNS)
def test_a_file_of_version_2_keeps_its_description_and_its_metadata(name):
    model = LoweredModel.load(SECOND / f"{name}.onnx")
    assert_holds(model.describe(), json.loads((SECOND / "descriptions.json").read_text())[name])
    found, stored = (
        {entry.key: json.loads(entry.value) for entry in proto.metadata_props}
        for proto in (model.to_onnx(), onnx.load(SECOND / f"{name}.onnx"))
    )
    assert found == stored


def test_a_study_of_co_designed_chips_resumes_without_measuring(tmp_path, monkeypatch):
    monkeypatch.delattr(PointMeasurer, "measure")
    folder = shutil.copytree(SECOND / "study", tmp_path / "study")
    grid = {"methods": "codesign", "charge_cycles": 60.5, "offset_sigma": [], "sigma": 0}
    chips = {"circuit": "sky130", "calibrate": True, "repeats": 2, "budget": 60}
    model, data = FIXTURES / "source.onnx", FIXTURES / "outputs-v1.npz"
    with pytest.warns(capmin_compiler.CapminWarning):
        capmin_compiler.sweep(model, data, folder, input_range="0:2", **grid, **chips)
    found, stored = (
        json.loads((x / "results.json").read_text()) for x in (folder, SECOND / "study")
    )
    assert_holds(found["points"], stored["points"])


def test_a_stopped_retraining_of_the_second_release_resumes(tmp_path):
    from capmin_compiler.training import retrain

    shutil.copy(SECOND / "stopped.onnx.checkpoint", tmp_path)
    steps = []
    result = retrain(
        SECOND / "one-cycle.onnx",
        FIXTURES / "outputs-v1.npz",
        tmp_path / "stopped.onnx",
        epochs=2,
        batch_size=9,
        progress=lambda task, done, total: steps.append((task, done)),
    )
    assert [done for task, done in steps if task == "Retraining"] == [5, 6, 7, 8]
    assert len(result.model.describe()["retraining"]["merits"]) == 2


def tiny_network(shape, classes):
    """Stands in for the MLP, whose checkpoint would take megabytes."""
    from torch import nn

    from capmin_compiler.training import BinaryLinear

    return nn.Sequential(
        nn.Flatten(), BinaryLinear(int(np.prod(shape)), classes), nn.BatchNorm1d(classes)
    )


def test_a_checkpoint_of_version_1_resumes(tmp_path, monkeypatch):
    from capmin_compiler.training import train
    from capmin_compiler.training.checkpoints import read_checkpoint
    from capmin_compiler.training.from_scratch import networks

    monkeypatch.setitem(networks.NETWORKS, "mlp", tiny_network)
    shutil.copy(FIXTURES / "tiny-v1.checkpoint", tmp_path / "resumed.checkpoint")
    steps = []
    resumed = train(
        "mlp",
        FIXTURES / "outputs-v1.npz",
        tmp_path / "resumed.onnx",
        epochs=3,
        mean=0.5,
        progress=lambda task, done, total: steps.append((task, done)),
    )
    assert [done for task, done in steps if task == "Training"] == [3]
    assert read_checkpoint(resumed.checkpoint)["optimiser"]["state"][0]["step"] == 3


def test_the_networks_keep_the_tensors_that_checkpoints_of_version_1_hold():
    import torch

    from capmin_compiler.training.from_scratch.networks import NETWORKS

    for name, stored in json.loads((FIXTURES / "networks-v1.json").read_text()).items():
        with torch.device("meta"):
            state = NETWORKS[name]((3, 32, 32), 10).state_dict()
        # The order matters too: Adam's state is stored by position.
        assert [f"{key} {list(value.shape)}" for key, value in state.items()] == stored


def test_every_public_name_loads_and_is_documented():
    from capmin_compiler import training

    for module in (capmin_compiler, training):
        documented = (FIXTURES.parent.parent / "docs/python.md").read_text()
        for name in module.__all__:
            assert getattr(module, name).__name__ == name
            assert f"`{name}" in documented


THIRD = FIXTURES / "2ac4163"
EARLY_THIRD = THIRD / "early"
THIRD_DESIGNS = ["race", "faults", "searched", "mapping", "retrained"]


@pytest.mark.parametrize("name", ["race", "chips"])
@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_the_chips_of_version_3_give_the_same_bits(name, backend):
    x, model = (
        np.load(FIXTURES / "outputs-v1.npz")["x"],
        LoweredModel.load(EARLY_THIRD / f"{name}.onnx"),
    )
    simulator = Simulator(model, backend, calibrate=name == "chips", temperature=85)
    np.testing.assert_array_equal(simulator.run(x, 7), np.load(EARLY_THIRD / "outputs.npz")[name])
    assert model.describe()["format_version"] == 3


def test_a_study_of_version_3_resumes_without_measuring(tmp_path, monkeypatch):
    monkeypatch.delattr(PointMeasurer, "measure")
    folder = shutil.copytree(EARLY_THIRD / "study", tmp_path / "study")
    settings = {"circuit": "sky130-race", "temperature": [-20, 85], "repeats": 2, "budget": 90}
    with pytest.warns(capmin_compiler.CapminWarning):
        capmin_compiler.sweep(
            FIXTURES / "source.onnx", FIXTURES / "outputs-v1.npz", folder, **settings
        )
    found, stored = (
        json.loads((x / "results.json").read_text()) for x in (folder, EARLY_THIRD / "study")
    )
    # The release billed idle cells as active ones, and parasitics as a drawn capacitor.
    energies = [key for key in stored["points"][0] if key.endswith("_pj")]
    corrected = [key for key in energies if not key.startswith(("baseline_", "digital_"))]
    assert_holds(found["points"], stored["points"], ["area_um2", *corrected])
    assert found["points"][1]["supply_energy_pj"] < stored["points"][1]["supply_energy_pj"]


@pytest.mark.filterwarnings("ignore:.*no effect")
@pytest.mark.parametrize("name", THIRD_DESIGNS)
@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_the_files_of_the_third_release_give_the_same_bits(name, backend):
    x = np.load(FIXTURES / "outputs-v1.npz")["x"]
    stored = np.load(THIRD / "outputs.npz")
    scenario = {"temperature": 85, "supply": 0.98, "calibrate": name in ("faults", "searched")}
    simulator = Simulator(THIRD / f"{name}.onnx", backend, **{} if name == "mapping" else scenario)
    for variation in ("read", "chip"):
        np.testing.assert_array_equal(simulator.run(x, 7, variation), stored[f"{name}-{variation}"])


@pytest.mark.parametrize("name", THIRD_DESIGNS)
def test_a_file_of_the_third_release_keeps_its_description_and_its_bytes(name):
    """A checkpoint of `retrain` names its model by a digest of these bytes."""
    model = LoweredModel.load(THIRD / f"{name}.onnx")
    released = json.loads((THIRD / "descriptions.json").read_text())[name]
    is_race = released["circuit"]["kind"] == "race"  # its area counted parasitics as capacitors
    assert_holds(model.describe(), released, ["area_um2"] * is_race)
    digest = hashlib.sha256(model.to_onnx().SerializeToString(deterministic=True)).hexdigest()
    assert digest == json.loads((THIRD / "digests.json").read_text())[name]


def test_a_study_of_the_third_release_resumes_without_measuring(tmp_path, monkeypatch):
    monkeypatch.delattr(PointMeasurer, "measure")
    folder = shutil.copytree(THIRD / "study", tmp_path / "study")
    grid = {"methods": ["capmin", "codesign"], "levels": 12, "drive": "direct", "sigma": 0}
    grid |= {"charge_cycles": 60.5, "offset_sigma": [], "alternate": True}
    chips = {"circuit": "sky130", "calibrate": True, "repeats": 2, "temperature": [27, 30]}
    with pytest.warns(capmin_compiler.CapminWarning):
        capmin_compiler.sweep(
            FIXTURES / "source.onnx", FIXTURES / "outputs-v1.npz", folder, budget=5, **grid, **chips
        )
    found, stored = (
        json.loads((x / "results.json").read_text()) for x in (folder, THIRD / "study")
    )
    assert_holds(found["points"], stored["points"])


def test_a_stopped_retraining_of_the_third_release_resumes(tmp_path):
    from capmin_compiler.training import retrain

    shutil.copy(THIRD / "stopped.onnx.checkpoint", tmp_path)
    steps = []
    retrain(
        THIRD / "race.onnx",
        FIXTURES / "outputs-v1.npz",
        tmp_path / "stopped.onnx",
        epochs=2,
        batch_size=9,
        temperature=[-20, 85],
        progress=lambda task, done, total: steps.append((task, done)),
    )
    assert [done for task, done in steps if task == "Retraining"] == [5, 6, 7, 8]


@pytest.mark.parametrize("later", [4, formats.newest_version() + 1])
def test_a_later_migration_leaves_files_without_its_keys_at_version_3(monkeypatch, later):
    def stored(proto):
        return {entry.key: json.loads(entry.value) for entry in proto.metadata_props}

    @dataclass(frozen=True)
    class LaterDesign(Design):
        mock: str = "no default to rely on"

    real = formats.MIGRATIONS.get(later, {})
    added = real | {"design": real.get("design", {}) | {"mock": "implied"}}
    monkeypatch.setitem(formats.MIGRATIONS, later, added)
    monkeypatch.setattr(metadata, "Design", LaterDesign)
    for path in (FIXTURES / "codesign-v1.onnx", SECOND / "chips.onnx", THIRD / "race.onnx"):
        model = LoweredModel.load(path)
        assert model.design.mock == "implied"
        assert stored(model.to_onnx()) == stored(onnx.load(path))
    assert model.describe()["format_version"] == 3

    using_it = model.with_design(mock="set").to_onnx()
    assert stored(using_it)["capmin.format_version"] == later
    assert LoweredModel.load(using_it).design.mock == "set"


@pytest.mark.parametrize("name", ["streaming", "resident", "bit-planes", "own-readout"])
@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_lowered_files_of_version_4_give_the_same_bits(name, backend):
    model = LoweredModel.load(FIXTURES / f"v4/{name}.onnx")
    found = Simulator(model, backend).run(np.load(FIXTURES / "outputs-v1.npz")["x"], 7)
    np.testing.assert_array_equal(found, np.load(FIXTURES / "v4/outputs.npz")[name])
    assert model.describe()["format_version"] == 4
    assert model.describe()["accelerator"]["resident"] == (name == "resident")
