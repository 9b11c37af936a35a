from pathlib import Path

import numpy as np
import pytest

import capmin_compiler
from capmin_compiler import Circuit, Simulator
from capmin_compiler.hardware.tables.spike_tables import read_spike_table
from tests.builders import small_cnn, small_cnn_data
from tests.conftest import SHARED, needs_shared

TIMES = ((1.0, 1.5, 3.0, None), (1.1, 1.6, 3.2, None))
ROWS = [(s, 3 - level, t) for s, row in enumerate(TIMES) for level, t in enumerate(row)]


def table(header, line, none="failed"):
    return "\n".join(
        [header, *(line(s, n, t) if t else line(s, n, 9).replace("9", none) for s, n, t in ROWS)]
    )


def ideal(cells=range(33), charge_ns=30.3):
    return "cells,spike_time_ns\n" + "".join(
        f"{n},{charge_ns / n if n else 'inf'}\n" for n in cells
    )


@pytest.mark.parametrize(
    "text",
    [
        table("sample,cells,spike_time_ns", lambda s, n, t: f"{s},{n},{t}"),
        table(
            "Spike time (ns);Level;Sample;note",
            lambda s, n, t: f"{t};{3 - n};r{s};ok".replace(".", ","),
            "",
        ),
        table("# cells spike_time_s", lambda s, n, t: f"  {n}   {t}" + "e-09" * (t != 9), "inf"),
        table(
            "Run of May\ncells\tspike_time", lambda s, n, t: f"{n}\t{t}" + "n" * (t != 9), "FAILED"
        ),
        table("cells,spike_time_ps", lambda s, n, t: f"{n},{t * 1000 if t != 9 else 9}"),
        table("cells,spike_time_ns", lambda s, n, t: f"{n},{t * 1000:g}M" if n else "0,9", "NaN"),
        table("cells,spike_time", lambda s, n, t: f"{n},{t}" + "NS" * (t != 9)),
        table("cells cells cells spike_time_ns", lambda s, n, t: f"{n} {n} {n} {t}"),
        table(
            "$DATA1 SOURCE='HSPICE'\n.TITLE '* one'\nindex cells spike_time\ntemper alter#",
            lambda s, n, t: f"{4 * s + n} {n}.0 {t}{'n' * (t != 9)}\n25.0 1",
        ),
        table(
            "Spikes  Mon May  6 2024\n-------\nIndex   cells   spike_time_ns\n-------",
            lambda s, n, t: f"{4 * s + n}\t{n}\t{t}\t",
        ),
        table("Circuit: one.net", lambda s, n, t: f".step run={s} cells={n}")
        + table(
            "\n\nMeasurement: spike_time_ns\n  step\tv(m)=0.2",
            lambda s, n, t: f"  {4 * s + 4 - n}\t{t}",
        ),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_table_reads_the_same_however_it_is_saved(tmp_path, text):
    (tmp_path / "t.csv").write_text(text, encoding="utf-16")
    assert read_spike_table(tmp_path / "t.csv", 3).times_ns == TIMES


def test_a_column_that_varies_is_not_pooled_in_silence(tmp_path):
    text = table("corner,cells,spike_time_ns", lambda s, n, t: f"{'sf'[s] * 2},{n},{t}")
    (tmp_path / "t.csv").write_text(text)
    with pytest.warns(capmin_compiler.CapminWarning, match="'corner' takes 2 values"):
        read_spike_table(tmp_path / "t.csv", 3)


@pytest.mark.parametrize("method", ["capmin", "codesign"])
@pytest.mark.filterwarnings("ignore:.*collide")
def test_the_formulas_own_times_give_the_formulas_design(tmp_path, method):
    """Rare levels are missing, and one over the time is linear in the cells."""
    (tmp_path / "t.csv").write_text(ideal(range(4, 29)))
    options = {"data": small_cnn_data()["x_train"], "method": method}
    circuit = Circuit(capacitance_pf=Circuit().capacitance_for(60.6))
    found = capmin_compiler.compile(small_cnn(), spike_times=tmp_path / "t.csv", **options)
    expected = capmin_compiler.compile(small_cnn(), circuit=circuit, drive="direct", **options)
    assert [layer.readout for layer in found.layers] == [layer.readout for layer in expected.layers]
    costs = found.describe()["hardware"]
    assert (costs["capacitance_pf"], costs["latency_ns"]) == (None, 30.5)

    x, fast = options["data"][:20], {"i_on_ua": 110, "clock_ghz": 2.1}
    np.testing.assert_array_equal(*(Simulator(m, circuit=fast).run(x) for m in (found, expected)))


def test_with_neurons_each_takes_one_of_the_tables_samples(cli):
    rows = [f"{s},{n},{t / n}" for s, t in enumerate((28.1, 33.3)) for n in range(1, 33)]
    Path("t.csv").write_text("\n".join(["sample,cells,spike_time_ns", *rows]))
    Path("c.toml").write_text("neurons = 4")
    options = ("--data", "data.npz", "--method", "codesign", "--circuit", "c.toml")
    cli.ok("compile", "model.onnx", "--spike-times", "t.csv", *options)
    run = ("run", "model.capmin.onnx", "--data", "data.npz", "--repeats", 4)
    raw, calibrated = cli.json(*run), cli.json(*run, "--calibrate")
    assert len(set(raw["accuracies"])) > 1
    assert calibrated["accuracy"] > raw["accuracy"]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (ideal().replace("cells", "level"), "", "do not fall as cells are added"),
        (ideal().replace("\n20,1.5", "\n20,2.5"), "", "20 cells fire no sooner than 19"),
        (ideal(charge_ns=3e-8), "", "unit looks wrong"),
        (ideal().replace("_ns", ""), "", "no unit"),
        (ideal().replace("cells", "n"), "", "No header names"),
        (ideal().replace("inf", "0"), "", "Line 2"),
        (ideal().replace(".", ","), "", "more cells than the header"),
        (ideal(range(13)), "", "lacks the levels"),
        (ideal(), "--array-size 16", "mend --array-size"),
        (ideal(), "--drive offset", "no effect"),
        (ideal(), "--budget 1 --data data.npz", "nothing to choose"),
        (ideal(), "-o t.csv", "also an input"),
    ],
    ids=range(12),
)
def test_a_bad_table_is_refused(cli, text, options, words):
    Path("t.csv").write_text(text)
    cli.fails("compile", "model.onnx", "--spike-times", "t.csv", *options.split(), saying=words)


@needs_shared
def test_vgg3_on_spike_times_from_transistors(demo):
    path = SHARED / "data/spikes/sky130_tt_10p7pf.csv"
    model = capmin_compiler.compile(demo[0], data=demo[1], method="codesign", spike_times=path)
    assert Simulator(model).evaluate(demo[1]).accuracy > 0.875


def test_every_run_that_ngspice_printed_counts(tmp_path):
    def part(name, values):
        rows = [f"{index}\t{value:e}" for index, value in enumerate(values)]
        return ["-" * 20, f"Index   {name}", "-" * 20, *rows]

    runs = [(4e-9, 2e-9), (5e-9, 3e-9), (6e-9, 1e-9)]
    lines = [x for times in runs for x in (*part("cells", (1, 2)), *part("spike_time", times))]
    (tmp_path / "printed.txt").write_text("\n".join(lines))
    table = read_spike_table(tmp_path / "printed.txt", 2)
    assert sorted(sample[1] for sample in table.times_ns) == pytest.approx([4, 5, 6])


def test_hspices_comma_separated_measurements_are_read(tmp_path):
    head = "$DATA1 SOURCE='PrimeSim HSPICE'\n.TITLE 'a, b'\nindex,cells,spike_time,alter#\n"
    (tmp_path / "a.mt0.csv").write_text(f"{head}1,1, 4e-9,1\n2,2, 2e-9,1\n3,0, failed,1\n")
    (times,) = read_spike_table(tmp_path / "a.mt0.csv", 2).times_ns
    assert times == pytest.approx((2, 4, None))
