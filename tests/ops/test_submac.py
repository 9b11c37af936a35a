import numpy as np
import pytest

from capmin_compiler import OptionError, Readout
from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.errors import ModelError
from capmin_compiler.ops.submac import evaluate
from tests.builders import gemm_layer

WEIGHTS = [[1, 1, 1, 1, -1, 1, 1]]
X = np.array([[2, 2, 2, 2, 2, 0, -2]], np.float32)


@pytest.mark.parametrize(
    ("readout", "fields", "expected"),
    [
        # The tiles sum to 4 and -2: levels 4 and 1, both even.
        (Readout.clipping(4, 0, 4), {}, 2),
        (Readout.clipping(4, 2, 3), {}, (2 * 3 - 4) + (2 * 2 - 4)),
        (Readout.from_table([0, 1.25, 2, 3, 3.5]), {}, 3 - 1.5),
        # The tiles sum to 3, 0 and -1: levels 3, 1 and 1, with parities 0, 1 and 0.
        (Readout.clipping(3, 0, 3), {}, 2),
        (Readout.clipping(3, 0, 3), {"parity": False}, 1),
        # Reordered, they sum to 0 and 2: levels 2 and 3, which this range keeps.
        (Readout.clipping(4, 2, 3), {"order": np.array([0, 4, 1, 6, 2, 3, 5])}, 2),
    ],
)
def test_the_reference_matches_sums_worked_out_on_paper(readout, fields, expected):
    assert evaluate(gemm_layer(WEIGHTS, readout, **fields), X, Noise()).tolist() == [[expected]]


def test_idle_cells_count_half_as_matches():
    histogram = np.zeros(33, np.int64)
    evaluate(
        gemm_layer([[1, 1]], Readout.clipping(32, 0, 32)),
        np.array([[1, 1], [0, 0]], np.float32),
        Noise(),
        0,
        histogram,
    )
    assert np.flatnonzero(histogram).tolist() == [16, 17]


def test_a_readout_joins_equal_values_and_drops_unused_ones():
    readout = Readout([[0.5, 0, 0.25, 0.25]] * 3, [2, 1, 0, 2.001])
    assert readout.values.tolist() == [0, 2]
    assert readout.p_map.tolist() == [[0.25, 0.75]] * 3


def test_every_draw_together_gives_exactly_the_p_map():
    readout = Readout([[0.25, 0, 0.75], [0, 1, 0], [2**-16, 0.5, 0.5 - 2**-16]], [0, 1, 2])
    for level, row in enumerate(readout.p_map):
        values = readout.read(np.full(2**16, level), np.arange(2**16)) // 256
        assert (np.bincount(values, minlength=3) / 2**16).tolist() == row.tolist()


@pytest.mark.parametrize("row", [[0.5, 0.4], [1.5, -0.5], [np.nan, 1]])
def test_a_row_that_is_no_distribution_is_refused_by_number(row):
    with pytest.raises(OptionError, match="row 1"):
        Readout([[1, 0], row, [0, 1]], [0, 1])


def test_sums_that_would_overflow_are_refused():
    with pytest.raises(ModelError, match="overflows"):
        gemm_layer(np.ones((1, 2**23), np.int8), Readout.clipping(32, 0, 32))
