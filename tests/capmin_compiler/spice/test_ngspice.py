from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from capmin_compiler import Circuit
from capmin_compiler.hardware.variation import CurrentVariation
from capmin_compiler.spice.ideal_check import check_neuron
from tests.builders import save, small_cnn
from tests.capmin_compiler.hardware.test_circuit_model import codesigned, neuron
from tests.conftest import needs_program

needs_ngspice = needs_program("ngspice")
OTHER = Circuit(1.1, 0.4, 20, 0.5, currents_ua=tuple(700 * np.tanh(np.arange(32, -1, -1) / 30)))


@needs_ngspice
@pytest.mark.parametrize("circuit", [Circuit(), OTHER])
@pytest.mark.parametrize(
    ("k", "drive"), [(14, "paper"), (14, "offset"), (14, "direct"), (33, "direct"), (0, "codesign")]
)
def test_spike_times_and_readings_agree(circuit, k, drive):
    found = neuron(k, drive, circuit) if k else codesigned(6.5, circuit.parts)
    check = check_neuron(found, circuit, CurrentVariation(), "layer")
    assert 0 < check.time_error < 1e-3
    np.testing.assert_array_equal(np.isfinite(check.spice_times), np.isfinite(check.model_times))
    np.testing.assert_array_equal(check.spice_spikes, check.model_spikes)


@needs_ngspice
@pytest.mark.parametrize(
    ("drive", "spread"),
    [("paper", CurrentVariation(0.05, 0, 1000)), ("offset", CurrentVariation(0.05, 0.05, 250))],
)
def test_the_monte_carlo_p_map_is_within_sampling_error(drive, spread):
    check = check_neuron(neuron(14, drive), Circuit(), spread, "layer")
    low, high = stats.binom.interval(1 - 1e-6, spread.monte_carlo, check.model_p_map.clip(0, 1))
    counts = np.rint(check.spice_p_map * spread.monte_carlo)
    assert ((low <= counts) & (counts <= high)).all()


@needs_ngspice
def test_the_command_writes_inert_netlists_and_a_p_map_that_compiles(cli):
    save(small_cnn(["c\n.control\nshell touch ran\n.endc", "fc1", "fc2"]), "model.onnx")
    cli.ok("compile", "model.onnx", "--levels", 6)
    assert (
        cli.ok("spice", "model.capmin.onnx", "--samples", 50, "--out", "spice").count(
            "Every level reads as"
        )
        == 3
    )
    assert "\n.control" not in Path("spice/layer-0.cir").read_text()
    for table in ("spice/p_map.npy", "spice/p_map-1.csv"):
        cli.ok("compile", "model.onnx", "--mapping", table, "-o", "measured.onnx")
        assert 0 < cli.json("inspect", "measured.onnx")["layers"][0]["worst_diagonal"] < 1


def test_without_ngspice_it_says_how_to_install_it(cli, monkeypatch):
    cli.ok("compile", "model.onnx")
    monkeypatch.setenv("PATH", "")
    cli.fails("spice", "model.capmin.onnx", saying="apt-get install ngspice")
