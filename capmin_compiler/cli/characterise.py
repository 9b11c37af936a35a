"""`capminc characterise`."""

import shutil
import tempfile
from pathlib import Path
from typing import Any

from capmin_compiler.cli import flags as f
from capmin_compiler.cli.console import progress_bar, say, say_json, show
from capmin_compiler.cli.declaring import Flag, takes
from capmin_compiler.common.files import check_output, write_file
from capmin_compiler.ops.errors import require
from capmin_compiler.ops.limits import MAX_ARRAY_SIZE
from capmin_compiler.reports.text import percent, printable, quantity

_SHOWN = ("i_on_ua", "delay_ps", "comparator_uw")


def _figures(corner: dict[str, Any]) -> dict[str, str]:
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
def command(
    output: Path,
    circuit: Path = Path("sky130"),
    pdk: str = "sky130",
    array_size: int = 32,
    pdk_root: Path | None = None,
    template: Path | None = None,
    threads: int | None = None,
    json: bool = False,
) -> None:
    """Fit a circuit file to transistors, as the built-in circuits were."""
    from capmin_compiler.common.records import to_json
    from capmin_compiler.data.circuit_files import to_toml
    from capmin_compiler.hardware.circuit import circuit_of
    from capmin_compiler.hardware.spice.logic_tile import logic_keys
    from capmin_compiler.hardware.spice.process import Process
    from capmin_compiler.hardware.spice.rig import Lab
    from capmin_compiler.reports.tables import Table
    from capmin_compiler.studies.transistor_chips import rig_for

    require(8 <= array_size <= MAX_ARRAY_SIZE, f"--array-size must be from 8 to {MAX_ARRAY_SIZE}.")
    rig = rig_for(chosen := circuit_of(circuit))
    process = Process.open(pdk, pdk_root, template, rig.template, rig.parts)
    check_output(output, [template, circuit, *process.files])
    folder = Path(tempfile.mkdtemp(prefix="capminc-"))
    with progress_bar() as progress:
        lab = Lab(process, folder, threads, progress)
        fit = rig(chosen, array_size, lab).fit()
        logic = logic_keys(lab)
    shutil.rmtree(folder)  # after a failure it stays, with the netlist
    keys, defaults = to_json(fit.circuit) | logic, to_json(type(fit.circuit)())
    heading = f"Fitted to simulated {process.name} transistors by `capminc characterise`."
    changed = {key: x for key, x in keys.items() if x != defaults[key] or key == "kind"}
    write_file(output, to_toml(changed, printable(heading)))
    if json:
        say_json({"circuit": keys, "corners": fit.corners})
        return
    rows = [[corner["corner"], *_figures(corner).values()] for corner in fit.corners]
    show(Table("Each corner, without mismatch", ["corner", *_figures(fit.corners[0])], rows))
    say(f"Wrote {output}")
