"""Defines `capminc export`, which writes a design for the people who build its hardware."""

import shlex
from pathlib import Path
from typing import Any

from capmin_compiler.cli import flags as f
from capmin_compiler.cli.console import progress_bar, say, say_json, show
from capmin_compiler.cli.declaring import Flag, switch, takes
from capmin_compiler.common.text import counted


@takes(
    "capminc export design.onnx --data data.npz -o handover",
    main_options=(
        f.LOWERED,
        f.DATA.but(help="The data whose first test samples become the test vectors."),
        Flag(
            "out", Path, "The folder to write.", "DIR", ("--out", "--output", "-o"), required=True
        ),
        f.LIMIT.but(help="How many samples become test vectors. [default: 4]"),
        switch("tiles", "Also write test vectors for every single read of an array."),
        f.OTHER_ACCELERATOR,
    ),
    data=f.FEEDING,
    running=(f.JSON,),
)
def command(lowered: Path, data: str, out: Path, json: bool = False, **options: Any) -> None:
    """Write a design's files for those who build the chip.

    They are memory images of the weights, test vectors with the right outputs (golden vectors), and
    a Verilog model that checks itself against them.
    """
    from capmin_compiler.export.folder import export_design
    from capmin_compiler.hardware.accelerator import Accelerator
    from capmin_compiler.reports.columns import Table

    with progress_bar() as progress:
        manifest = export_design(lowered, data, out, progress=progress, **options).manifest
    if json:
        say_json(manifest)
        return
    rows = [
        [
            x["name"],
            x["files"]["weights"],
            "thresholds" if x["thresholded"] else "a scale and a bias",
        ]
        for x in manifest["layers"]
    ]
    show(Table("Analog layers", ["layer", "weights", "its sums go through"], rows, 3))
    if digital := manifest["digital_layers"]:
        say(f"These layers are digital, and are only in golden.onnx: {', '.join(digital)}.")
    if chip := manifest["accelerator"]:
        say(f"The weights are laid out for {Accelerator(**chip).summary}.")
    else:
        say("The design has no accelerator, so each layer's weights are laid out for one pass.")
    samples = counted(manifest["samples"], "sample")
    say(f"Wrote {out}, with golden vectors for {samples}. To check it, run:")
    say(f"  cd {shlex.quote(str(out))} && iverilog -g2012 -o sim *.v && vvp sim")
    say("The Verilog is a model to verify against, and not RTL for synthesis.")
