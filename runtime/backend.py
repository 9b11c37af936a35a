"""This module defines the interface between the executor and a back end.

A back end supplies a kernel for each analog (sub-MAC) layer. The other nodes are standard ONNX
nodes, which it runs through onnxruntime.
"""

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
    """A batch is a range of consecutive samples that run through the model together.

    Attributes:
        first: The index of the first sample in the whole data set.
        size: The number of samples.
        noise: The seed and the kind of variation, which select the random draws.
        histograms: A histogram for each layer index. If given, the layers count their levels in it.
    """

    first: int
    size: int
    noise: Noise
    histograms: dict[int, Counts] | None = None

    def first_row(self, rows: int) -> int:
        """Return the index, in the whole data set, of the first row that a layer computes here.

        A row is one output position of one sample. `rows` is how many the layer has in this batch.
        """
        return self.first * rows // self.size

    def histogram(self, layer: SubMacLayer) -> Counts | None:
        """Return the histogram for this layer's levels, or None if levels are not counted."""
        return None if self.histograms is None else self.histograms[layer.index]


Kernel = Callable[[Any, Batch], Any]
"""A kernel maps one of the back end's tensors to another."""


class TrainableKernel(Protocol):
    """A TrainableKernel runs a layer, and lets retraining flip its weights in place."""

    def __call__(self, x: Any, batch: Batch, /) -> Any:
        """Return the layer's output for the input `x`."""

    def flip(self, channels: Any, cells: Any, signs: Any) -> None:
        """Negate the weights at (`channels`, `cells`), whose new values are `signs`.

        All three arguments are tensors of the back end.
        """


KernelFactory = Callable[[SubMacLayer], Callable[..., Any]]
"""A kernel factory builds the kernel for one layer's position in the graph.

It is called again whenever a chip or a design puts a layer with another readout there.
"""

Session = Callable[[Sequence[Any]], Sequence[Any]]
"""A session runs a group of standard nodes, mapping their inputs to their outputs."""


@dataclass(frozen=True)
class KernelStep:
    """A KernelStep is a step of a model's execution that our own kernel runs, not onnxruntime.

    Attributes:
        sources: The names of the input values.
        result: The name of the output value.
        kernel: The function to call. It takes the one source and the batch.
    """

    sources: tuple[str, ...]
    result: str
    kernel: Callable[..., Any]

    @property
    def results(self) -> tuple[str, ...]:
        """Return the names of all output values."""
        return (self.result,)


@dataclass(frozen=True)
class ListStep(KernelStep):
    """A ListStep is a step whose kernel maps a list of inputs and the batch to a list of outputs.

    Attributes:
        other_results: The names of the output values after the first.
    """

    other_results: tuple[str, ...]

    @property
    def results(self) -> tuple[str, ...]:
        return self.result, *self.other_results


@dataclass(frozen=True)
class LayerStep(KernelStep):
    """A LayerStep is the step of a model's execution that computes one analog layer.

    Its `kernel` is a `KernelFactory`, which builds the real kernel from the layer. The same step
    can therefore serve every simulated chip.

    Attributes:
        layer: The name of the layer's output, which is its key in `Graph.layers`.
    """

    layer: str


class Backend(ABC):
    """A back end runs a model's nodes on one kind of hardware.

    Its tensors are NumPy arrays unless it overrides `upload`, `download` and `session`.
    """

    name: str
    concurrent = True
    """Whether several threads may each run a batch."""

    is_slow = False
    """Whether the back end is so slow that it is useful only for checks on a few samples."""

    out_of_memory: tuple[type[BaseException], ...] = (MemoryError,)

    @property
    def hardware(self) -> str:
        """Describe what the back end runs on, for use in reports."""
        return "NumPy"

    @abstractmethod
    def sub_mac(self, layer: SubMacLayer) -> Kernel:
        """Return the kernel of one layer. It must match `ops.submac.evaluate` bit for bit."""

    @abstractmethod
    def batch_size(self, graph: Graph, plan: list[NodeProto | KernelStep]) -> int:
        """Return the default batch size for this plan."""

    def plan(self, graph: Graph) -> list[NodeProto | KernelStep]:
        """Return the nodes in execution order, with kernel steps replacing those they compute."""
        return [
            LayerStep((node.input[0],), node.output[0], self.sub_mac, node.output[0])
            if node.output[0] in graph.layers
            else node
            for node in graph.nodes
        ]

    def session(self, model: ModelProto) -> tuple[Session, list[str]]:
        """Return a function that runs `model`, and onnxruntime's names for its output types.

        The model must contain only standard nodes.
        """
        session = open_session(model)
        names = [value.name for value in model.graph.input]

        def run(inputs: Sequence[Any]) -> Sequence[Any]:
            with onnxruntime_errors():
                return list(session.run(None, dict(zip(names, inputs, strict=True))))

        return run, [output.type for output in session.get_outputs()]

    def upload(self, array: NDArray[Any]) -> Any:
        """Convert a NumPy array to a tensor of this back end."""
        return array

    def download(self, tensors: Sequence[Any]) -> list[NDArray[Any]]:
        """Convert tensors of this back end to NumPy arrays."""
        return list(tensors)

    def kept(self, tensor: Any) -> tuple[Any, int]:
        """Return a tensor in the form in which it is cached for later runs, and its byte count."""
        return tensor, tensor.nbytes

    def running(self) -> AbstractContextManager[Any]:
        """Return the context manager in which all the work of one batch must run."""
        return nullcontext()

    def release_memory(self) -> None:
        """Free the memory that allocators hold in reserve."""
        shrink_arena()
