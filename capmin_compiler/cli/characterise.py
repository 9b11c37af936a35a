"""Defines `capminc characterise`, which fits a circuit file to transistor simulations."""

from pathlib import Path
from typing import Any

from capmin_compiler.cli import flags as f
from capmin_compiler.cli.console import progress_bar, say, say_json, show
from capmin_compiler.cli.declaring import Flag, takes
from capmin_compiler.common.text import percent, quantity

_SHOWN = ("i_on_ua", "delay_ps", "comparator_uw")


def _figures(corner: dict[str, Any]) -> dict[str, str]:
    """Return the numbers shown for one process corner, as text by column heading."""
    found = {key: quantity(corner["circuit"][key]) for key in _SHOWN if "circuit" in corner}
    for key, value in corner.items():
        if isinstance(value, float):
            found[key] = percent(value) if key.endswith("_error") else quantity(value)
    return found


@takes(
    "capminc characterise --circuit sky130-race -o race.toml",
    main_options=(
        f.OUTPUT.but(help="The circuit file to write."),
        f.CIRCUIT.but(
            help="The neuron to fit: sky130, sky130-race or your own file. Values that are not"
            " measured are copied from it. [default: sky130]"
        ),
        f.PDK.but(help="The process: sky130, or your own process file. [default: sky130]"),
        Flag("array_size", int, "The cells in one array. [default: 32]", "A"),
    ),
    process=f.PROCESS,
    running=(f.THREADS, f.JSON),
)
def command(output: Path, json: bool = False, **options: Any) -> None:
    """Fit a circuit file to simulated transistors.

    It measures a neuron's currents, delays, energies and mismatch in ngspice. The other commands
    take the result as --circuit. The built-in circuits were made in this way.
    """
    from capmin_compiler.reports.columns import Table
    from capmin_compiler.spice.characterisation import characterise

    with progress_bar() as progress:
        found = characterise(output=output, progress=progress, **options)
    if json:
        say_json(found.to_json())
        return
    rows = [[corner["corner"], *_figures(corner).values()] for corner in found.corners]
    show(Table("Each corner, without mismatch", ["corner", *_figures(found.corners[0])], rows))
    say(f"Wrote {output}")
