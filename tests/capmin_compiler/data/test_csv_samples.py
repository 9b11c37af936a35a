"""Samples in CSV files are read in little memory, or refused where they are unclear."""

import tracemalloc

import pytest

from capmin_compiler import DataError, load_data


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("label,a,b\n1,2,3\n0,,3\n", "line 3 has '' in column 2"),
        ("label,a,b\n1,2,3\n0,2,5,3\n", "line 3 has 4 cells"),
        ('label,a,b\n1,"2,345",3\n', "thousands separators"),
        ("label;a;b\n1;2,5;3\n0;1.200;3\n", "both points and commas"),
        ("label,a,b\n1,2,3\n0,2,3\nTotal,4,6\n", "rows of totals"),
        ("label,class,b\n1,2,3\n", "Choose with --label"),
    ],
)
def test_a_doubtful_csv_is_refused(tmp_path, text, words):
    (tmp_path / "d.csv").write_text(text)
    with pytest.raises(DataError, match=words):
        load_data(tmp_path / "d.csv")


def test_a_csv_takes_memory_for_its_samples_and_not_for_its_text(tmp_path, monkeypatch):
    monkeypatch.setattr("capmin_compiler.data.readers.csv_samples._CELLS_AT_ONCE", 2**13)
    line = ",".join(["255.00000000000000"] * 400) + "\n"
    (tmp_path / "d.csv").write_text(line * 2000)
    tracemalloc.start()
    samples = load_data(tmp_path / "d.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert samples.inputs["x"].shape == (2000, 400)
    assert peak < len(line) * 2000 / 3


def test_a_row_of_units_does_not_hide_the_header(tmp_path):
    (tmp_path / "d.csv").write_text("a,label,b\nmV,-,mV\n0.5,1,2.5\n1.5,0,3.5\n")
    samples = load_data(tmp_path / "d.csv")
    assert (samples.labels.tolist(), samples.inputs["x"][1].tolist()) == ([1, 0], [1.5, 3.5])
