"""Writes the Verilog testbench, which runs the model in layer.v once for each analog layer."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple


class Instance(NamedTuple):
    """Holds the parameters of one layer. `name` and `array` must be plain identifiers."""

    name: str
    array: str
    parameters: Mapping[str, int]


def _instance(one: Instance) -> str:
    values = {"name": f'"{one.name}"', "array": f'"{one.array}"', **one.parameters}
    parameters = ",\n".join(f"      .{key.upper()}({value})" for key, value in values.items())
    return f"  capmin_layer #(\n{parameters}\n  ) {one.name} ();\n"


def testbench(instances: Sequence[Instance]) -> str:
    """Return the text of testbench.v."""
    waits = "".join(
        f"    wait ({one.name}.done);\n    errors = errors + {one.name}.errors;\n"
        for one in instances
    )
    return f"""\
// Checks every analog layer against its golden vectors. In this folder, run:
//     iverilog -g2012 -o sim *.v && vvp sim
// The exit code is 0 only if all vectors match. This is not RTL, and cannot be synthesised.

module testbench;
{"".join(map(_instance, instances))}
  integer errors;
  initial begin
    errors = 0;
{waits}    if (errors !== 0) $fatal(1, "FAILED: %0d values differ", errors);
    $display("PASSED");
    $finish;
  end
endmodule
"""
