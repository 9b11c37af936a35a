"""`capminc characterise`."""

from pathlib import Path

from capmin_compiler.cli import flags as f
from capmin_compiler.cli.console import progress_bar, say, say_json, show
from capmin_compiler.cli.declaring import takes
from capmin_compiler.common.files import check_output, write_file
from capmin_compiler.reports.text import percent, quantity

_KEYS = ("i_on_ua", "parasitic_pf", "delay_ps", "comparator_uw", "reset_pj")


@takes(start_here=(f.OUTPUT,), circuit=f.PROCESS, run=(f.JSON,))
def command(
    output: Path, pdk_root: Path | None = None, template: Path | None = None, json: bool = False
) -> None:
    """Fit a circuit file to the SKY130 transistors, as the built-in sky130 was."""
    from capmin_compiler.common.records import to_json
    from capmin_compiler.data.circuit_files import to_toml
    from capmin_compiler.hardware.spice.bench import Process
    from capmin_compiler.hardware.spice.fitting import characterise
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
