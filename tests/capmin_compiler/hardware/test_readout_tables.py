from pathlib import Path

import numpy as np
import openpyxl
import pytest

from capmin_compiler import CapminWarning, LoweredModel, OptionError, Readout
from capmin_compiler.hardware.tables.readout_tables import load_readouts

SIZE = 10
LEVELS = range(SIZE + 1)
COUNTS = np.random.default_rng(0).multinomial(200, np.full(SIZE + 1, 1 / (SIZE + 1)), SIZE + 1)
MATRIX = COUNTS / 200
TABLE = np.clip(LEVELS, 3, 7)


def text(grid, sep=",", header=None, index=None, cell=str):
    rows = [[cell(value) for value in np.atleast_1d(row)] for row in grid]
    rows = [[index.format(level), *row] for level, row in enumerate(rows)] if index else rows
    return "".join(sep.join(map(str, row)) + "\n" for row in [*([header] if header else []), *rows])


def comma(value):
    return str(value).replace(".", ",")


def read(tmp_path, content, size=SIZE):
    (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return load_readouts(tmp_path / "t.csv", size, ["layer"])[0]


LABELLED = text(MATRIX, header=["level", *LEVELS], index="{}")
MATRICES = {
    "bare": text(MATRIX),
    "header": text(MATRIX, header=list(LEVELS)),
    "index": text(MATRIX, index="{}"),
    "pandas": text(MATRIX, header=["", *LEVELS], index="{}"),
    "words": text(MATRIX, header=["in", *(f"out {i}" for i in LEVELS)], index="L{}"),
    "bom, crlf": LABELLED.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16, tabs": LABELLED.replace(",", "\t").encode("utf-16"),
    "code page": ("Streuung für 32 µA\n" + LABELLED).encode("cp1252"),
    "semicolons": "sep=;\n" + text(MATRIX, ";", ["", *LEVELS], "{}", comma),
    "quoted commas": text(MATRIX, cell=lambda v: f'"{comma(v)}"'),
    "title, blanks, footer": "Run 3, corner TT\nsigma,0.05\n\n"
    + LABELLED.replace("\n", "\n,,,\n")
    + "End of data\n",
    "margins": "".join(f",{line},,\n" for line in LABELLED.splitlines()),
    "spaces": "* from ngspice\n" + text(MATRIX, "   ", cell="{:.6e}".format),
    "spaces, decimal commas": text(MATRIX, " ", cell=comma),
    "counts": text(COUNTS),
    "percentages": text(COUNTS / 2),
    "percent signs": text(COUNTS / 2, ";", cell=lambda v: f"{comma(v)} %"),
    "highest first": "\n".join(text(MATRIX, index="{}").splitlines()[::-1]),
    "columns reversed": text(MATRIX[:, ::-1], header=["", *LEVELS[::-1]], index="{}"),
}
TABLES = {
    "column": text(TABLE),
    "row": text([TABLE]),
    "two rows": text([TABLE], header=list(LEVELS)),
    "two labelled rows": text([TABLE], header=["level", *LEVELS], index="reads as"),
    "two columns": text(TABLE, ";", ["level", "reads as"], "{}"),
    "pandas": text(TABLE, header=["", 0], index="{}"),
    "pandas, no index": text(TABLE, header=[0]),
    "savetxt": text(TABLE, cell="{:.18e}".format),
}


@pytest.mark.parametrize("name", MATRICES)
def test_a_matrix_reads_the_same_however_it_was_saved(tmp_path, name):
    np.testing.assert_allclose(read(tmp_path, MATRICES[name]).square(), MATRIX, atol=1e-7)


@pytest.mark.parametrize("name", TABLES)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, name):
    assert read(tmp_path, TABLES[name]) == Readout.clipping(SIZE, 3, 7)


def test_a_column_of_levels_without_its_values_gets_a_warning(tmp_path):
    with pytest.warns(CapminWarning, match="column of values"):
        read(tmp_path, text([""] * 11, header=["level", "value"], index="{}"))


def changed(row, values):
    grid = MATRIX.astype(object)
    grid[row, : len(values)] = values
    return text(grid, header=["level", *LEVELS], index="{}")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (changed(4, [-0.1]), r"Row 4 \(line 6\) has the negative entry"),
        (changed(4, [0] * 11), r"Row 4 \(line 6\) is empty"),
        (changed(4, [""] * 11), "line 6 is empty"),
        (changed(4, ["#DIV/0!"]), "line 6 holds '#DIV/0!'"),
        (changed(0, ["n/a"]), "line 2 holds 'n/a'"),
        (changed(10, ["nan"]), "line 12 holds 'nan'"),
        (changed(4, [0.9]), r"Row 4 \(line 6\) sums to"),
        (text(MATRIX.T**4 / (MATRIX.T**4).sum(axis=0)), "transpose"),
        (LABELLED.replace(LABELLED.splitlines()[5] + "\n", ""), "no row for level 4"),
        (text(COUNTS[1:], header=list(LEVELS)), "It has 10 rows"),
        (text(COUNTS[:, 1:], index="{}"), "line 1 has 11 cells"),
        (text(MATRIX[:, 1:]), "line 1 has 10 cells"),
        (text(TABLE + 0.5, cell=comma), "decimal points"),
        (text(TABLE * 2), r"Row 6 \(line 7\) reads as 12"),
        ("level,value\n", "no row of numbers"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_bad_table_is_refused_naming_the_file_and_row(tmp_path, content, words):
    with pytest.raises(OptionError, match=rf"t\.csv.*{words}"):
        read(tmp_path, content)


@pytest.mark.parametrize("array", [TABLE, MATRIX, COUNTS.astype(np.int32), np.stack([TABLE] * 3)])
def test_npy_tables_report_no_capacitance(cli, array):
    np.save("t.npy", array)
    assert "says nothing of the capacitor" in cli.ok(
        "compile", "model.onnx", "--array-size", SIZE, "--mapping", "t.npy"
    )
    found = cli.json("inspect", "model.capmin.onnx")
    assert found["hardware"]["capacitance_pf"] is None
    expected = MATRIX if array.shape == MATRIX.shape else np.eye(SIZE + 1)[TABLE]
    np.testing.assert_allclose(found["layers"][2]["p_map"], expected, atol=1e-7)
    cli.fails("compile", "model.onnx", "--mapping", "t.npy", saying=["t.npy", "needs [33]"])
    cli.fails("spice", "model.capmin.onnx", saying="says nothing of the circuit")


@pytest.mark.parametrize(
    ("options", "suffix"),
    [
        (["--sigma", 0.05], "npy"),
        (["--sigma", 0.05], "csv"),
        (["--method", "codesign", "--charge-cycles", 4.5, "--sigma", 0.05], "csv"),
    ],
)
def test_exported_p_maps_come_back_as_they_were(cli, options, suffix):
    cli.ok(
        "compile",
        "model.onnx",
        "--data",
        "data.npz",
        *options,
        *(["--levels", 6] if len(options) == 2 else []),
    )
    cli.ok("inspect", "model.capmin.onnx", "--p-map", f"p.{suffix}")
    files = sorted(Path().glob(f"p*.{suffix}"))
    named = [f"{name}={file}" for name, file in zip(["conv", "fc1", "fc2"], files, strict=False)][
        ::-1
    ]
    cli.ok(
        "compile",
        "model.onnx",
        "-o",
        "back.onnx",
        *(f"--mapping={entry}" for entry in (named if len(files) > 1 else files)),
    )
    before, after = (LoweredModel.load(path).layers for path in ("model.capmin.onnx", "back.onnx"))
    for one, other in zip(before, after, strict=True):
        np.testing.assert_array_equal(one.readout.values, other.readout.values)
        np.testing.assert_allclose(one.readout.p_map, other.readout.p_map, rtol=1e-6)


CLIPPED = np.clip(range(9), 3, 6).tolist()


@pytest.mark.parametrize(
    "rows",
    [
        [("value", "level"), *zip(CLIPPED, range(9), strict=True)],
        [
            ("level", "value", "Remarks"),
            *((i, v, "" if i == v else f"{i} is cut") for i, v in enumerate(CLIPPED)),
        ],
        [("who", "reads as", "Level"), *(("ok", v, i) for i, v in enumerate(CLIPPED))],
    ],
)
def test_tables_with_named_columns_read_as_csv_and_as_workbooks(tmp_path, rows):
    (tmp_path / "t.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    for name in ("t.csv", "t.xlsx"):
        assert load_readouts(tmp_path / name, 8, ["layer"]) == [Readout.clipping(8, 3, 6)]


@pytest.mark.parametrize("matrix", [False, True])
def test_a_table_may_start_at_level_1(tmp_path, matrix):
    cells = np.eye(9, dtype=int)[CLIPPED][:, 1:] if matrix else np.array(CLIPPED)[:, None]
    (tmp_path / "t.csv").write_text(
        "".join(",".join(map(str, [i, *cells[i]])) + "\n" for i in range(1, 9))
    )
    with pytest.warns(CapminWarning, match="starts at level 1"):
        assert load_readouts(tmp_path / "t.csv", 8, ["layer"]) == [Readout.clipping(8, 3, 6)]


def test_a_table_that_lacks_its_readings_is_named(cli):
    Path("t.csv").write_text("level,reads\n" + "".join(f"{level},\n" for level in range(33)))
    cli.ok("compile", "model.onnx", "--mapping", "t.csv")
    assert "holds only the levels" in cli.err


def test_transposed_counts_are_caught(cli):
    counts = 500 * (np.eye(33) + np.eye(33)[np.clip(range(33), 12, 19)])
    np.savetxt("t.csv", counts.T, "%d", ",")
    cli.fails("compile", "model.onnx", "--mapping", "t.csv", saying="transpose")
