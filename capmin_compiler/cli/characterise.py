"""`capminc characterise`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from capmin_compiler.cli import arguments as a
from capmin_compiler.cli.console import progress_bar, say, say_json, show
from capmin_compiler.common.files import check_output, write_file
from capmin_compiler.reports.text import percent, quantity

_KEYS = ("i_on_ua", "parasitic_pf", "delay_ps", "comparator_uw", "reset_pj")


def command(
    output: Annotated[Path, Option("--output", "-o", help="The circuit file to write.")],
    pdk_root: a.PdkRoot = None,
    template: a.Template = None,
    json: a.Json = False,
) -> None:
    """Fit a circuit file to the SKY130 transistors, as the built-in sky130 was."""
    from capmin_compiler.common.records import to_json
    from capmin_compiler.data.circuit_files import to_toml
    from capmin_compiler.hardware.transistors.bench import Process
    from capmin_compiler.hardware.transistors.fitting import characterise
    from capmin_compiler.reports.tables import Table

    check_output(output, [template])
    with progress_bar() as progress:
        circuit, fits = characterise(Process.of(pdk_root, template), progress)
    heading = "Fitted to simulated SKY130 transistors by `capminc characterise`."
    write_file(output, to_toml(to_json(circuit), heading))
    if json:
        say_json({"circuit": to_json(circuit), "corners": to_json(fits)})
        return
    rows = [
        [fit.corner, *(quantity(getattr(fit.circuit, key)) for key in _KEYS)]
        + [percent(error) for error in (fit.crossing_error, fit.spike_error, fit.energy_error)]
        for fit in fits
    ]
    title = "Each corner's fit, and its largest errors from 8 to 24 cells"
    show(Table(title, ["corner", *_KEYS, "crossing", "spike", "energy"], rows))
    say(f"Wrote {output}")
