"""How long whole jobs take: the default sweep, the co-design search, and compiling a large graph.

    python -m benchmarks.studies [--only sweep,search,compile] [--out DIR] [--model M --data D]

The first two are counted in plain onnxruntime passes over the test set, timed before and after
each. The model is the demo's VGG3 on Fashion-MNIST, or any that takes pixel / 255 in batches.
"""

import argparse
import statistics
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

import capmin_compiler
from benchmarks.timing import (
    THREADS,
    interleaved,
    machine,
    model_file,
    plain_pass,
    print_table,
    seconds,
)

RESNET18_NODES = 95


def residual_chain(nodes: int) -> onnx.ModelProto:
    """Residual blocks of five nodes, with weights so small that the graph decides the time."""
    rng = np.random.default_rng(0)
    graph = []
    constants = []
    for block in range(nodes // 5):
        x = f"x{block}"
        names = [f"{name}{block}" for name in ("w", "gamma", "beta", "mean", "variance")]
        arrays = [rng.standard_normal((16, 16, 3, 3)), *(rng.random((4, 16)) + 0.5)]
        constants += [
            numpy_helper.from_array(a.astype(np.float32), n)
            for a, n in zip(arrays, names, strict=True)
        ]
        graph += [
            helper.make_node("Sign", [x], [f"signs{block}"]),
            helper.make_node("Sign", names[:1], [f"bits{block}"]),
            helper.make_node(
                "Conv", [f"signs{block}", f"bits{block}"], [f"sum{block}"], pads=[1] * 4
            ),
            helper.make_node("BatchNormalization", [f"sum{block}", *names[1:]], [f"norm{block}"]),
            helper.make_node("Add", [f"norm{block}", x], [f"x{block + 1}"]),
        ]
    ports = (
        [helper.make_tensor_value_info(f"x{i}", TensorProto.FLOAT, [1, 16, 8, 8])]
        for i in (0, nodes // 5)
    )
    return helper.make_model(
        helper.make_graph(graph, "chain", *ports, constants),
        opset_imports=[helper.make_opsetid("", 18)],
    )


def compile_rows() -> list[list[str]]:
    sizes = [RESNET18_NODES * factor for factor in (1, 10, 100)]
    models = {size: residual_chain(size) for size in sizes}
    times = interleaved(
        {
            size: lambda m=model: capmin_compiler.compile(m).to_onnx()
            for size, model in models.items()
        },
        1,
    )
    return [
        [
            f"compiling {size:,} nodes, against {size // 10}",
            f"{times[size] / times[size // 10]:.1f}×",
        ]
        for size in sizes[1:]
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", default="sweep,search,compile", help="default: %(default)s")
    parser.add_argument("--out", type=Path, help="keep the sweep in this new folder")
    parser.add_argument("--model", type=Path, help="default: the demo's VGG3")
    parser.add_argument("--data", default="fashion-mnist", help="default: %(default)s")
    parser.add_argument("--sigma", default="0,0.05", help="of the searches; default: %(default)s")
    arguments = parser.parse_args()
    print(machine(), end="\n\n")
    rows = []
    with tempfile.TemporaryDirectory() as name:
        path = arguments.model or model_file("vgg3", Path(name))
        jobs = {}
        sweep = partial(capmin_compiler.sweep, path, arguments.data, threads=THREADS, backend="cpu")
        search = partial(
            capmin_compiler.compile,
            path,
            data=arguments.data,
            method="codesign",
            budget=1,
            threads=THREADS,
            backend="cpu",
        )
        if "sweep" in arguments.only:
            sweep(Path(name, "warm"), limit=32, calibration_samples=256)  # compiles the kernels
            jobs["default sweep"] = partial(sweep, arguments.out or Path(name, "sweep"))
        if "search" in arguments.only:
            jobs |= {
                f"co-design search, σ = {sigma}": partial(search, sigma=sigma)
                for sigma in map(float, arguments.sigma.split(","))
            }
        if jobs:
            x = capmin_compiler.load_data(arguments.data).inputs["x"][:] / np.float32(255)
            plain, _ = plain_pass(path, x.reshape(len(x), -1, *x.shape[-2:]))
        for label, job in jobs.items():
            before = seconds(plain)
            elapsed = seconds(job)
            after = seconds(plain)
            rows.append(
                [
                    f"{path.stem}, {label}",
                    f"{elapsed / statistics.fmean([before, after]):.1f} passes ({elapsed:.0f} s)",
                ]
            )
    print_table(["job", "time"], rows + (compile_rows() if "compile" in arguments.only else []))


if __name__ == "__main__":
    main()
