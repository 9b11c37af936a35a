"""Statistics of the CPU kernel's draws. The seeds are fixed, so the outcomes are too."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import stats

from capmin_compiler import Readout
from capmin_compiler.ops.chip_readouts import ChipReadouts
from capmin_compiler.ops.draws import Noise, advanced, cycle, draw, strip_factors
from capmin_compiler.ops.window import Window
from tests.builders import gemm_layer
from tests.runtime.test_conformance import simulate

COIN = Readout([[0.5, 0.5]] * 33, [16, 16.5])
"""Every tile adds 0 or 1."""


def coins(seed=0, index=0, tiles=1, variation="read", in_strips=False):
    """[sample, channel, position]."""
    layer = gemm_layer(np.ones((64, 32 * tiles)), COIN, index, window=Window((1,)))
    if in_strips:
        neuron = ChipReadouts.of(COIN.p_map[None], COIN.values, np.zeros((64, 1), int), False, True)
        layer = replace(layer, neurons=neuron)
    return simulate(
        "cpu", layer, np.ones((256, 32 * tiles, 64), np.float32), Noise(seed, variation)
    )[0]


def assert_uncorrelated(a, b):
    assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 4.5 / np.sqrt(a.size)


@pytest.mark.parametrize("readings", [3, 12, 33])
def test_draws_follow_p_map(readings):
    p_map = np.random.default_rng(0).dirichlet(np.ones(readings), 33)
    p_map[:, 0] = 2e-4  # far below the 1/256 of the draw's high byte
    readout = Readout(p_map / p_map.sum(axis=1, keepdims=True), np.arange(readings))
    for level in (0, 11, 32):
        x = np.tile(np.where(np.arange(32) < level, 1, -1).astype(np.float32), (8192, 1))
        y, _ = simulate("cpu", gemm_layer(np.ones((128, 32)), readout), x, Noise(level))
        counts = np.bincount(((y.ravel() + 32) / 2).astype(int), minlength=readings)
        expected = np.diff(readout.cumulative[level], prepend=0) / 2**16 * y.size
        assert np.abs(expected / y.size - readout.p_map[level]).max() <= 2**-16
        assert stats.chisquare(counts, expected).pvalue > 1e-4


@pytest.mark.parametrize("axis", [0, 1, 2], ids=["samples", "channels", "positions"])
@pytest.mark.parametrize("in_strips", [False, True])
def test_draws_are_uncorrelated_along_every_axis(axis, in_strips):
    series = np.moveaxis(coins(in_strips=in_strips), axis, 0)
    for lag in (1, 2, 3, 4, 16, 32):
        assert_uncorrelated(series[lag:], series[:-lag])
    # Also pair by pair, since opposite correlations would cancel above.
    flat = series.reshape(len(series), -1)
    scores = np.corrcoef(flat)[np.triu_indices(len(flat), 1)] * np.sqrt(flat.shape[1])
    assert np.abs(scores).max() < 5.5
    assert scores.std() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("in_strips", [False, True])
def test_draws_are_uncorrelated_across_layers_seeds_and_tiles(in_strips):
    tossed = partial(coins, in_strips=in_strips)
    assert_uncorrelated(tossed(), tossed(index=1))
    assert_uncorrelated(tossed(), tossed(seed=1))
    assert_uncorrelated(tossed(seed=1), tossed(index=1))
    assert_uncorrelated(tossed(), tossed(tiles=2) - tossed())
    sums = np.bincount(tossed(tiles=8).astype(int).ravel())
    assert stats.chisquare(sums, stats.binom.pmf(range(9), 8, 0.5) * sums.sum()).pvalue > 1e-4


def test_all_sixteen_bits_are_uniform():
    noise = Noise(3)
    draws = draw(noise.row_keys(0, np.arange(2**18)), noise.channel_keys(0, 1, 4)[0], 4, 8)
    for byte in range(4):
        assert stats.chisquare(np.bincount(draws[..., byte].ravel(), minlength=2**16)).pvalue > 1e-4


def test_every_image_of_a_strip_has_every_draw_once_and_no_two_correlate():
    seeds = np.arange(2**16)
    assert np.array_equal(np.sort(cycle()), seeds)
    for factor in strip_factors()[1:]:
        draws = advanced(seeds, factor)
        assert np.bincount(draws).max() == 1
        assert abs(np.mean((draws >= 2**15) == (seeds >= 2**15)) * 2 - 1) < 0.01


def test_a_chip_freezes_the_error_of_each_channel_and_tile():
    chip = coins(tiles=8, variation="chip")
    assert (chip == chip[:1, :, :1]).all()
    assert len(np.unique(chip)) > 3
    assert not np.array_equal(chip, coins(seed=1, tiles=8, variation="chip"))


def test_a_chips_errors_follow_p_map_over_channels():
    layer = replace(
        gemm_layer(np.ones((40000, 32)), COIN), readout=Readout([[0.2, 0.8]] * 33, [16, 16.5])
    )
    y, _ = simulate("cpu", layer, np.ones((1, 32), np.float32), Noise(0, "chip"))
    assert stats.binomtest(int(y.sum()), y.size, 0.8).pvalue > 1e-4
