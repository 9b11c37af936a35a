from pathlib import Path

from capmin_compiler.reports.columns import WIDTH, Table, lines_of


def test_a_wide_table_goes_on_below_and_breaks_no_number():
    numbers = [f"{1234.5678 * n:,.3f} pJ" for n in range(1, 13)]
    header = ["layer", *(f"a long heading {n}" for n in range(12))]
    lines = lines_of(Table("Title", header, [["n" * 100, *numbers]]))
    assert max(map(len, lines)) <= WIDTH
    assert all(any(number in line for line in lines) for number in numbers)


def test_inspect_fits_the_terminal_exports_figures_and_names_a_prior(cli):
    cli.ok("compile", "model.onnx", "--sigma", 0.05, "-o", "m.onnx")
    out = cli.ok("inspect", "m.onnx", "--layer", "fc1", "--figures", "figures")
    assert max(map(len, out.splitlines())) <= WIDTH
    assert "match at random" in cli.err
    assert {path.suffix for path in Path("figures").iterdir()} == {".svg", ".pdf"}
