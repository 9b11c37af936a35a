"""Holds the ngspice testbench of each kind of neuron. Importing a module here registers it."""

from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.ops.errors import require
from capmin_compiler.spice.testbench import TESTBENCHES, Testbench
from capmin_compiler.spice.testbenches import race, threshold

__all__ = ["race", "testbench_for", "threshold"]


def testbench_for(circuit: NeuronCircuit) -> type[Testbench]:
    """Return the testbench class for a circuit's kind of neuron, or refuse a kind without one."""
    require(
        circuit.kind in TESTBENCHES,
        f"No transistors are known for a {circuit.kind} neuron. Use --circuit sky130 or"
        " sky130-race.",
    )
    return TESTBENCHES[circuit.kind]
