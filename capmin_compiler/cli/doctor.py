"""Defines `capminc doctor`, which checks and times the back ends on this machine."""

import tempfile
from dataclasses import asdict
from pathlib import Path

from capmin_compiler.cli import flags as f
from capmin_compiler.cli.console import say, say_json, show
from capmin_compiler.cli.declaring import takes
from capmin_compiler.ops.errors import BackendError, require


@takes("capminc doctor", main_options=(f.JSON,))
def command(json: bool = False) -> None:
    """Check that the simulator works on this machine.

    It prints the versions in use, and checks and times the CPU and GPU back ends. Include its
    output when you report a problem.
    """
    from capmin_compiler.demo import designs
    from capmin_compiler.design.compilation import compile
    from capmin_compiler.reports.columns import Table
    from capmin_compiler.simulation.doctor import check_backends, versions

    with tempfile.TemporaryDirectory() as folder:
        designs.unpack(Path(folder))
        model = compile(Path(folder, designs.MODEL), sigma=0.05)
        samples = model.load_data(Path(folder, designs.DATA), "test").in_memory()
    found = check_backends(model, samples)
    if json:
        say_json({"versions": versions(), "backends": list(map(asdict, found))})
    else:
        show(Table("Versions", ["of", "version"], [list(pair) for pair in versions().items()], 2))
        verdicts = {True: "equals the reference", False: "DIFFERS", None: "does not work"}
        rows = [
            [
                x.backend,
                x.device or "-",
                verdicts[x.equals_reference],
                f"{x.images_per_second or 0:,.0f}" if x.works else "-",
            ]
            for x in found
        ]
        title = "The demo's VGG3 with k = 14 and σ = 0.05"
        show(Table(title, ["back end", "on", "result", "images a second"], rows, 3))
        for finding in found:
            if finding.remark:
                say(f"{finding.backend}: {finding.remark}")
    wrong = [x.backend for x in found if x.equals_reference is False]
    require(
        not wrong,
        f"The {' and '.join(wrong)} back end differs from the reference. Use another --backend, and"
        " report this output.",
        BackendError,
    )
