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
    start_here=(
        f.OUTPUT,
        f.CIRCUIT.but(help="The neuron to fit. What is not measured stays. [default: sky130]"),
        f.PDK.but(help="The process. [default: sky130]"),
    ),
    circuit=(Flag("array_size", int, "Cells in the array. [default: 32]", "A"), *f.PROCESS),
    run=(f.THREADS, f.JSON),
)
def command(output: Path, json: bool = False, **options: Any) -> None:
    """Fit a circuit file to transistors, as the built-in circuits were."""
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
