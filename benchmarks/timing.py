"""What the benchmarks share: interleaved timing, the models, and onnxruntime's plain pass."""

import lzma
import platform
import statistics
import time
from collections.abc import Callable, Hashable, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import onnx
import onnxruntime

from benchmarks import graphs
from capmin_compiler.runtime.cpu.jit import target

Key = TypeVar("Key", bound=Hashable)

THREADS = 2
SHAPES = {"vgg3": (1, 28, 28), "resnet18": (3, 64, 64)} | dict.fromkeys(
    ("cnv", "vgg7", "residual", "fracbnn"), (3, 32, 32)
)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next(
        (line.partition(": ")[2] for line in lines if line.startswith("model name")),
        platform.processor(),
    )
    return f"{name}; kernels of {8 * target().lanes} bits; onnxruntime {onnxruntime.__version__}"


def seconds(job: Callable[[], Any]) -> float:
    started = time.perf_counter()
    job()
    return time.perf_counter() - started


def in_turn(jobs: Mapping[Key, Callable[[], Any]], rounds: int) -> dict[Key, list[float]]:
    """Seconds by round. Each job runs once to warm up, and then once in every round."""
    times: dict[Key, list[float]] = {key: [] for key in jobs}
    for _ in range(rounds + 1):
        for key, job in jobs.items():
            times[key].append(seconds(job))
            time.sleep(0.05)  # other libraries' threads spin for a while after their work
    return {key: found[1:] for key, found in times.items()}


def interleaved(jobs: Mapping[Key, Callable[[], Any]], rounds: int) -> dict[Key, float]:
    return medians(in_turn(jobs, rounds))


def medians(times: Mapping[Key, list[float]]) -> dict[Key, float]:
    return {key: statistics.median(found) for key, found in times.items()}


def network(name: str) -> Any:
    """Untrained, with BatchNorm set from random images. Speed does not depend on the weights."""
    import torch

    from capmin_compiler.training.from_scratch.networks import NETWORKS

    torch.manual_seed(0)
    model = NETWORKS[name](SHAPES[name], 10)
    for module in model.modules():
        module.momentum = 1.0
    with torch.no_grad():
        model(torch.rand(8, *SHAPES[name]))
    return model.eval()


def model_file(name: str, folder: Path) -> Path:
    """The demo's trained VGG3, or an untrained network. The weights are stored as ±1."""
    path = folder / f"{name}.onnx"
    if name == "vgg3" and not path.exists():
        path.write_bytes(
            lzma.decompress((files("capmin_compiler.demo") / "vgg3.onnx.xz").read_bytes())
        )
    elif name == "residual":
        onnx.save(graphs.residual_network(), path)
    elif not path.exists():
        from capmin_compiler.training import export

        export(network(name), SHAPES[name], path)
    return path


def plain_pass(path: Path, x: np.ndarray) -> tuple[Callable[[], Any], int]:
    """onnxruntime with all its optimisations on the unsimulated model, and its best batch size."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = THREADS
    session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    name = session.get_inputs()[0].name

    def at(size: int, x: np.ndarray) -> Callable[[], Any]:
        return lambda: [session.run(None, {name: x[i : i + size]}) for i in range(0, len(x), size)]

    trial = x[: min(1024, len(x) // 2)]
    times = interleaved(
        {size: at(size, trial) for size in (1, 4, 16, 64, 256) if size <= len(trial)}, 2
    )
    best = min(times, key=times.__getitem__)
    return at(best, x), best


def print_table(header: list[str], rows: list[list[str]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(row)} |")
    print(flush=True)
