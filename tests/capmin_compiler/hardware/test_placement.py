"""One placement decides which neuron and which cell runs a tile."""

from dataclasses import replace

import numpy as np
import pytest

from capmin_compiler import Accelerator, Readout, compile
from capmin_compiler.hardware.faults import CellFaults
from capmin_compiler.hardware.placement import Placement
from capmin_compiler.options import Scenario
from capmin_compiler.simulation.population import ChipPopulation
from tests.builders import gemm_layer, random_case, small_cnn, small_cnn_data

EXACT = Readout.clipping(8, 0, 8)


@pytest.mark.parametrize("seed", range(30))
def test_every_weight_is_placed_exactly_once(seed):
    rng = np.random.default_rng(seed)
    layer = replace(random_case(rng, EXACT)[0], alternate=bool(seed % 2))
    sizes = rng.integers(1, [20, 5]).tolist()
    placement = Placement(Accelerator(*sizes, resident=seed % 5 == 0), layer)
    channels, cells = np.indices(layer.weights.shape)
    tiles, in_tile = np.divmod(layer.places[cells], layer.array_size)
    group, in_group = np.divmod(channels, layer.channels // layer.groups)
    column_pass = group * (placement.column_passes // layer.groups) + in_group // placement.columns
    places = (column_pass, tiles // placement.stack, placement.neurons()[channels, tiles], in_tile)
    room = (placement.column_passes, placement.row_passes, placement.columns * placement.stack, 8)
    taken = np.ravel_multi_index(places, room)  # refuses a place outside the array
    assert len(np.unique(taken)) == layer.weights.size
    assert placement.utilisation == pytest.approx(layer.weights.size / np.prod(room))


@pytest.mark.parametrize("stack", [2, 3, 4])
def test_each_neuron_gets_tiles_of_both_signs(stack):
    layer = gemm_layer(np.ones((1, 8 * 2 * stack)), EXACT, alternate=True)
    slots = Placement(Accelerator(stack=stack), layer).slot_of_tiles()
    assert not np.bincount(slots, layer.tile_signs).any()


def test_a_stuck_cell_hits_every_tile_that_passes_through_it():
    faults = CellFaults(stuck_on_share=0.2)
    first = gemm_layer(np.ones((6, 32)), EXACT)
    second = gemm_layer(np.ones((3, 13)), EXACT, index=1)
    chip = Accelerator(columns=3, stack=2)
    one, other = (faults.with_faults(layer, 1, chip) for layer in (first, second))
    assert 0 < np.mean(one.weights == 0) < 1
    np.testing.assert_array_equal(one.weights, np.tile(one.weights[:3, :16], (2, 2)))
    np.testing.assert_array_equal(other.weights, one.weights[:3, :13])
    np.testing.assert_array_equal(other.stuck, one.stuck[:3, :2])  # unused cells conduct too
    own = faults.with_faults(first, 1, Accelerator(resident=True)).weights
    assert not np.array_equal(own[:3], own[3:])


@pytest.mark.parametrize("sizes", [(4, 3), (40, 9)])
def test_tiles_on_one_neuron_share_its_errors_in_every_layer(sizes):
    chip = Accelerator(*sizes)
    model = compile(small_cnn(), data=small_cnn_data(), circuit="sky130-race", accelerator=chip)
    ((drawn,), _) = ChipPopulation(model).draw(3)
    errors_of = {}
    for layer in drawn.layers:
        pairs = zip(
            Placement(chip, layer).neurons().flat, layer.neurons.assignment.flat, strict=True
        )
        assert all(errors_of.setdefault(neuron, errors) == errors for neuron, errors in pairs)
    assert len(set(errors_of.values())) >= min(len(errors_of), 150)


@pytest.mark.parametrize(("resident", "tables"), [(False, 6), (True, 1)])
def test_calibration_gives_each_neuron_of_a_streaming_chip_its_own_table(resident, tables):
    model = compile(small_cnn(), circuit="sky130", accelerator=Accelerator(3, 2, resident))
    ((drawn,), _) = ChipPopulation(model, Scenario(calibrate=True)).draw(0)
    assert len(np.unique(drawn.layers[0].neurons.fixed_values, axis=0)) == tables
