from dataclasses import replace

import numpy as np
import pytest

import capmin_compiler
from capmin_compiler import CapminWarning, Circuit
from capmin_compiler.costs.energy import LayerWork
from capmin_compiler.costs.summary import costs_of
from capmin_compiler.hardware.clock import smallest_charge_cycles
from capmin_compiler.hardware.levels import binomial_prior
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.hardware.variation import CurrentVariation
from capmin_compiler.methods.capmin import capmin_setups, most_frequent
from capmin_compiler.methods.capmin_v import capmin_v_setup, merge_spike_times
from capmin_compiler.methods.codesign import CoDesign
from capmin_compiler.methods.method import DesignTarget
from capmin_compiler.ops.readout import Readout
from tests.builders import small_cnn, small_cnn_data

PRIOR = binomial_prior(32)
VARIED = CurrentVariation(0.05)
IDEAL = ThresholdCircuit()


def readout(setup, spread, circuit=IDEAL):
    return Readout(circuit.p_map(setup, spread), setup.values)


def costs_with(setup, circuit=IDEAL):
    return costs_of([LayerWork(setup, PRIOR, 10, 10, 10)], [], circuit, 32)


def codesigned(charge_cycles, circuit=IDEAL, histogram=PRIOR, seed=0, **options):
    method = CoDesign(charge_cycles=charge_cycles, **options)
    return method.setups([histogram], DesignTarget(circuit, len(histogram) - 1, seed))[0]


def neuron(k, drive="paper", circuit=IDEAL, histogram=PRIOR):
    return capmin_setups([most_frequent(histogram, k)], [histogram], drive, circuit)[0]


@pytest.mark.parametrize(
    ("k", "drive", "cycles"),
    [(32, "paper", 702), (14, "paper", 56), (14, "offset", 110), (14, "direct", 342)],
)
def test_charge_cycles_of_each_drive(k, drive, cycles):
    assert neuron(k, drive).charge_cycles == cycles


@pytest.mark.parametrize(
    ("k", "capacitance"), [(32, "132.9"), (16, "15.3"), (14, "10.6"), (5, "1.14")]
)
def test_capacitances(k, capacitance):
    costs = costs_with(neuron(k))
    assert round(costs.capacitance_pf, len(capacitance.split(".")[1])) == float(capacitance)
    assert costs.energy_per_inference_pj == pytest.approx(
        1000 * 0.5 * costs.capacitance_pf * 0.225**2
    )


@pytest.mark.parametrize(("capacitance", "latency"), [(135.2, 357.5), (12.27, 32.5), (9.575, 25.5)])
def test_the_papers_capacitances_give_its_latencies(capacitance, latency):
    assert costs_with(None, ThresholdCircuit(capacitance_pf=capacitance)).latency_ns == latency


def test_the_p_map_at_k_14():
    found = neuron(14)
    assert sorted(set(found.currents)) == [*range(1, 11), 12, 16, 22, 32]
    diagonal = [
        1,
        1,
        0.975,
        0.938,
        0.639,
        0.769,
        0.487,
        0.494,
        0.757,
        0.901,
        0.908,
        0.993,
        0.999,
        0.994,
    ]
    p_map = readout(found, VARIED).square()
    np.testing.assert_allclose(np.diag(p_map)[22:8:-1], diagonal, atol=5e-4)
    assert (p_map[:9, 9] == 1).all()
    assert (p_map[23:, 22] == 1).all()


@pytest.mark.parametrize("drive", ["paper", "offset", "direct"])
def test_monte_carlo_approaches_the_closed_form(drive):
    spread = CurrentVariation(0.05, 0.02 * (drive == "offset"))
    found = neuron(14, drive)
    sampled = IDEAL.p_map(found, replace(spread, monte_carlo=100_000))
    np.testing.assert_allclose(sampled, IDEAL.p_map(found, spread), atol=0.007)


@pytest.mark.parametrize("drive", ["paper", "offset", "direct"])
@pytest.mark.parametrize(("low", "high"), [(9, 22), (0, 5), (27, 32), (0, 32), (1, 32)])
def test_without_variation_every_drive_clips(drive, low, high):
    (found,) = capmin_setups([np.arange(low, high + 1)], [PRIOR], drive, ThresholdCircuit())
    assert (
        readout(found, CurrentVariation()).likeliest.tolist()
        == np.clip(range(33), low, high).tolist()
    )


@pytest.mark.parametrize("seed", range(12))
def test_the_capacitor_is_the_smallest_that_serves_all_layers(seed):
    rng = np.random.default_rng(seed)
    needs = [
        (rng.choice(np.arange(1, 25), 9, replace=False), int(rng.integers(2, 10))) for _ in range(3)
    ]
    expected = next(t for t in range(1, 1000) if all(len(set(t // c)) >= k for c, k in needs))
    assert smallest_charge_cycles([(c.astype(float), k) for c, k in needs]) == expected


def test_ties_go_to_the_lower_level():
    histogram = np.array([0, 5, 0, 5, 0, 0, 5, 0, 5.0])
    assert most_frequent(PRIOR, 14).tolist() == list(range(9, 23))
    assert readout(neuron(3, histogram=histogram), CurrentVariation()).likeliest.tolist() == [
        1,
        1,
        1,
        3,
        3,
        6,
        6,
        6,
        6,
    ]


@pytest.mark.parametrize(
    ("diagonal", "owners"),
    [
        ([0.5, 0.9, 0.8, 0.7], [1, 1, 2, 3]),  # the first has only a right neighbour
        ([0.7, 0.8, 0.9, 0.5], [0, 1, 2, 2]),
        ([0.7, 0.5, 0.8, 0.9], [0, 0, 2, 3]),  # into the weaker neighbour
        ([0.8, 0.5, 0.7, 0.9], [0, 2, 2, 3]),
    ],
)
def test_algorithm_1_merges_the_worst_spike_time(diagonal, owners):
    assert merge_spike_times(np.diag(diagonal), 1) == owners


def test_algorithm_1_adds_columns_before_the_next_merge():
    p_map = np.array([[0.7, 0.3, 0, 0], [0.3, 0.5, 0.2, 0], [0, 0.1, 0.8, 0.1], [0, 0, 0.1, 0.9]])
    assert merge_spike_times(p_map, 2) == [0, 0, 3, 3]


def test_capmin_v_gives_the_remaining_spike_times_to_the_most_frequent_levels():
    before = neuron(16)
    after = capmin_v_setup(before, PRIOR, 2, IDEAL.p_map(before, VARIED), reassign=True)
    assert after.charge_cycles == before.charge_cycles
    assert (
        readout(after, CurrentVariation()).likeliest.tolist() == np.clip(range(33), 9, 22).tolist()
    )
    assert (
        np.diag(readout(after, VARIED).square())[9:23].min()
        > np.diag(readout(before, VARIED).square())[8:24].min()
    )


def test_under_offset_a_merged_level_keeps_its_row_and_reads_as_its_neighbour():
    before = neuron(16, "offset")
    after = capmin_v_setup(before, PRIOR, 1, IDEAL.p_map(before, VARIED), reassign=False)
    moved = (
        readout(after, CurrentVariation()).likeliest - readout(before, CurrentVariation()).likeliest
    )
    assert after.currents == before.currents
    assert np.abs(moved).sum() == 1


@pytest.mark.parametrize("drive", ["paper", "offset", "direct"])
def test_a_capacitor_that_is_too_small_makes_levels_read_alike(drive):
    with pytest.warns(CapminWarning, match="collide"):
        found = capmin_compiler.compile(
            small_cnn(), circuit=Circuit(capacitance_pf=5), drive=drive
        ).describe()
    assert found["hardware"]["capacitance_pf"] == 5
    layer = found["layers"][0]
    readings = np.argmax(layer["p_map"], axis=1)[9:23]
    cycles = np.array(layer["spike_cycles"][9:23])
    assert len(set(readings)) < 14
    np.testing.assert_array_equal(readings[:, None] == readings, cycles[:, None] == cycles)


@pytest.mark.parametrize("drive", ["paper", "offset", "direct"])
def test_measured_currents_replace_the_linear_ones(drive):
    halved = ThresholdCircuit(currents_ua=tuple(50.0 * np.arange(32, -1, -1)))
    linear, measured = (costs_with(neuron(14, drive, c), c) for c in (ThresholdCircuit(), halved))
    assert measured.capacitance_pf == pytest.approx(linear.capacitance_pf / 2)
    assert measured.latency_ns == linear.latency_ns
    saturating = ThresholdCircuit(currents_ua=tuple(3000 * np.tanh(np.arange(32, -1, -1) / 30)))
    assert readout(neuron(14, drive, saturating), CurrentVariation()) == readout(
        neuron(14), CurrentVariation()
    )


def test_histograms_decide_the_ranges():
    data = small_cnn_data()["x_train"]
    layers, shared = (
        capmin_compiler.compile(small_cnn(), data=data, levels=4, ranges=r).describe()["layers"]
        for r in ("per-layer", "global")
    )
    reference = capmin_compiler.compile(small_cnn(), data=data, backend="reference").describe()[
        "layers"
    ]
    total = sum(np.array(layer["histogram"]) * layer["sub_macs"] for layer in layers)
    for own, other, counted in zip(layers, shared, reference, strict=True):
        assert own["histogram"] == counted["histogram"]
        assert own["clip"] == np.sort(np.argsort(own["histogram"])[-4:])[[0, -1]].tolist()
        assert other["clip"] == np.sort(np.argsort(total)[-4:])[[0, -1]].tolist()
