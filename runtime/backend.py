"""What the executor asks of a back end."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import NDArray
from onnx import ModelProto, NodeProto

from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.standard import onnxruntime_errors, open_session, shrink_arena
from capmin_compiler.ops.submac import Counts, SubMacLayer
from capmin_compiler.runtime.graph import Graph


@dataclass(frozen=True)
class Batch:
    """Samples `first` to `first + size`. With `histograms`, layers count their levels into it."""

    first: int
    size: int
    noise: Noise
    histograms: dict[int, Counts] | None = None

    def first_row(self, rows: int) -> int:
        """Where a layer that makes `rows` rows of this batch stands in the whole data set."""
        return self.first * rows // self.size

    def histogram(self, layer: SubMacLayer) -> Counts | None:
        return None if self.histograms is None else self.histograms[layer.index]


Kernel = Callable[[Any, Batch], Any]
"""Maps one of the back end's tensors to another."""


class Tunable(Protocol):
    """A layer's kernel whose packed weights change in place, as retraining needs."""

    def __call__(self, x: Any, batch: Batch, /) -> Any: ...

    def flip(self, channels: Any, cells: Any, signs: Any) -> None:
        """Negate these weights, which are given as the back end's tensors, to `signs`."""


Maker = Callable[[SubMacLayer], Callable[..., Any]]
"""Makes the kernel of one place in the graph, for whichever readout a chip or design puts there."""

Session = Callable[[Sequence[Any]], Sequence[Any]]


@dataclass(frozen=True)
class KernelStep:
    """The kernel takes the first source and the batch, and then any other sources."""

    sources: tuple[str, ...]
    result: str
    kernel: Callable[..., Any]


@dataclass(frozen=True)
class LayerStep(KernelStep):
    """`kernel` is a Maker, for the layer whose output has the name `layer`."""

    layer: str


class Backend(ABC):
    """Tensors are NumPy arrays unless a back end overrides `upload`, `download` and `session`."""

    name: str
    concurrent = True
    """Whether several threads may each run a batch."""

    is_slow = False
    """Whether it serves only for checks on a few samples."""

    out_of_memory: tuple[type[BaseException], ...] = (MemoryError,)

    @property
    def hardware(self) -> str:
        """What it runs on, for a report."""
        return "NumPy"

    @abstractmethod
    def sub_mac(self, layer: SubMacLayer) -> Kernel:
        """The kernel of one layer, equal to `ops.submac.evaluate` bit for bit."""

    @abstractmethod
    def batch_size(self, graph: Graph, plan: list[NodeProto | KernelStep]) -> int:
        """The default for this plan."""

    def plan(self, graph: Graph) -> list[NodeProto | KernelStep]:
        """The graph in running order, with kernels in place of the nodes that they compute."""
        return [
            LayerStep((node.input[0],), node.output[0], self.sub_mac, node.output[0])
            if node.output[0] in graph.layers
            else node
            for node in graph.nodes
        ]

    def session(self, model: ModelProto) -> tuple[Session, list[str]]:
        """A function that runs standard nodes, and onnxruntime's names for its output types."""
        session = open_session(model)
        names = [value.name for value in model.graph.input]

        def run(inputs: Sequence[Any]) -> Sequence[Any]:
            with onnxruntime_errors():
                return list(session.run(None, dict(zip(names, inputs, strict=True))))

        return run, [output.type for output in session.get_outputs()]

    def upload(self, array: NDArray[Any]) -> Any:
        return array

    def download(self, tensors: Sequence[Any]) -> list[NDArray[Any]]:
        return list(tensors)

    def kept(self, tensor: Any) -> tuple[Any, int]:
        """A tensor in the form in which it waits for later runs, and its bytes."""
        return tensor, tensor.nbytes

    def running(self) -> AbstractContextManager[Any]:
        """Surrounds all the work of one batch."""
        return nullcontext()

    def release_memory(self) -> None:
        """Give back what allocators hold in reserve."""
        shrink_arena()
