"""Writes a layer's array and capacitor as a SPICE netlist of ideal parts.

One resistor from the supply V0 to the capacitor models all conducting cells. The offset current is
mirrored from replica cells between the same two nodes, so it falls with V0 - V as the array's
current does. This makes Eq. 5 of the CapMin paper (spike time = T / current) hold for the net
current. The comparator is ideal: the netlist measures when the capacitor reaches Vth. The one
capacitor also includes the parasitic capacitance and the effect of the layer's trim.
"""

from collections.abc import Sequence

from capmin_compiler.hardware.clock import NEVER, crossing_times
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.hardware.neurons.threshold_setup import ThresholdSetup
from capmin_compiler.hardware.variation import CurrentVariation

_STEPS_TO_FASTEST = 40
_DEVIATIONS = 6


def horizon_cycles(setup: ThresholdSetup) -> float:
    """Return the last clock cycle worth simulating. A later crossing gives the slowest reading."""
    return max([cycle for cycle in setup.spike_cycles if cycle < NEVER], default=1) + 1.0


def netlist(
    setup: ThresholdSetup,
    circuit: ThresholdCircuit,
    levels: Sequence[int],
    current_variation: CurrentVariation,
    title: str,
) -> str:
    """Return a netlist with one copy of the neuron for each entry of `levels`.

    Copy i reports the time at which it reaches Vth as the measurement t<i>.
    """
    charge_cycles = setup.charge_cycles * setup.stretch
    deviations = setup.deviations(current_variation)[list(levels)]
    net = [setup.currents[level] - setup.offset for level in levels]
    fastest = crossing_times(charge_cycles, net + _DEVIATIONS * deviations).min()
    slowest = crossing_times(charge_cycles, net - _DEVIATIONS * deviations).max()
    stop = min(1.05 * slowest, horizon_cycles(setup)) / circuit.clock_ghz * 1e-9
    step = min(fastest / circuit.clock_ghz * 1e-9, stop) / _STEPS_TO_FASTEST
    # The title is the user's text. Keep only plain characters, so that it cannot become a command.
    plain = "".join(c if c.isascii() and (c.isalnum() or c in " _-./") else "?" for c in title)[
        :100
    ]
    lines = [
        f"* capminc neuron of layer {plain}",
        f".options seed={current_variation.seed + 1} noinit nomod noacct",
        f".param v0={circuit.v0_v!r} ion={circuit.i_on_ua!r}e-6",
        f".param cmem={charge_cycles / circuit.cycles_per_pf:.12g}e-12",
        ".subckt neuron supply mem cells=1 offset=0",
        "Rarray supply mem {v0 / (ion * max(cells, 1e-12))}",
        "Goffset mem 0 supply mem {offset * ion / v0}",
        "Cmem mem 0 {cmem} ic=0",
        ".ends",
        "Vsupply supply 0 {v0}",
    ]
    for copy, level in enumerate(levels):
        varies = level not in setup.steady
        cells = _varied(setup.currents[level], current_variation.sigma * varies)
        offset = _varied(setup.offset, current_variation.offset_sigma * varies)
        lines.append(f"X{copy} supply m{copy} neuron cells={cells} offset={offset}")
        lines.append(f".meas tran t{copy} when v(m{copy})={circuit.vth_v!r} rise=1")
    return "\n".join([*lines, f".tran {step:.6e} {stop:.6e} 0 {step:.6e} uic", ".end", ""])


def supply_netlist(
    setup: ThresholdSetup, circuit: ThresholdCircuit, cycles: Sequence[float]
) -> str:
    """Return a netlist that measures the charge that each level draws from the supply.

    Level i has its own supply, and reports the charge drawn in `cycles[i]` cycles as q<i>.
    """
    capacitance = setup.charge_cycles * (setup.stretch if circuit.trim == "capacitor" else 1)
    conductance = circuit.i_on_ua * 1e-6 / circuit.v0_v
    seconds = 1e-9 / circuit.clock_ghz
    lines = ["* capminc supply charge", ".options noinit nomod noacct"]
    for i, (cells, length) in enumerate(zip(setup.currents, cycles, strict=True)):
        lines += [
            f"V{i} s{i} 0 {circuit.v0_v!r}",
            f"R{i} s{i} m{i} {1 / (conductance * max(cells, 1e-12))!r}",
            # The sink takes no more than the cells give, so the capacitor never goes below 0 V.
            f"Gsink{i} m{i} 0 s{i} m{i} {conductance * min(setup.offset, cells)!r}",
            f"Greplica{i} s{i} 0 s{i} m{i} {conductance * abs(setup.offset)!r}",
            f"C{i} m{i} 0 {capacitance / circuit.cycles_per_pf:.12g}e-12 ic=0",
            f".meas tran q{i} integ i(V{i}) from=0 to={length * seconds:.9e}",
        ]
    step = min(cycles) * seconds / _STEPS_TO_FASTEST
    stop = 1.01 * max(cycles) * seconds
    return "\n".join([*lines, f".tran {step:.6e} {stop:.6e} 0 {step:.6e} uic", ".end", ""])


def _varied(nominal: float, sigma: float) -> str:
    """Return a SPICE expression for `nominal` with Gaussian variation of relative size `sigma`."""
    return f"{{{nominal!r} * agauss(1, {sigma!r}, 1)}}" if sigma and nominal else repr(nominal)
