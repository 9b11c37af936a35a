"""The options that decide how the passes cut a model's layers into tiles."""

from dataclasses import dataclass

from capmin_compiler.ops.errors import require
from capmin_compiler.ops.limits import MAX_ARRAY_SIZE, MIN_ARRAY_SIZE


@dataclass(frozen=True)
class LoweringOptions:
    """Says which layers become analog, and how they are cut into tiles.

    These options apply whatever the readout is.

    Attributes:
        array_size: The number of cells in one array, and so of products in one tile.
        exclude: The names of layers that stay digital.
        parity: Whether each tile's parity is added digitally.
        binary_input: Whether the data is binary, or the names of the inputs that are.
        batch_axis: The axis of the input that holds the batch. None finds it by trial.
        alternate: Whether every second tile is negated. None leaves that to the circuit, or to
            a search.
        input_bits: The width that the model's real-valued inputs are rounded to, if any.
        bit_serial: Whether layers of 2 to 8 bits are split into bit planes. None does so only if
            the model has no binary layer.
    """

    array_size: int = 32
    exclude: tuple[str, ...] = ()
    parity: bool = True
    binary_input: bool | tuple[str, ...] = False
    batch_axis: int | None = None
    alternate: bool | None = None
    input_bits: int | None = None
    bit_serial: bool | None = None

    def __post_init__(self) -> None:
        require(
            MIN_ARRAY_SIZE <= self.array_size <= MAX_ARRAY_SIZE,
            f"--array-size must be from {MIN_ARRAY_SIZE} to {MAX_ARRAY_SIZE}, not"
            f" {self.array_size}.",
        )
        require(
            (self.batch_axis or 0) >= 0, f"--batch-axis counts from 0, and is {self.batch_axis}."
        )
        require(
            self.input_bits is None or 1 <= self.input_bits <= 16,
            f"--input-bits must be from 1 to 16, not {self.input_bits}.",
        )
