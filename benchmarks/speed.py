"""How fast the simulation is, against not simulating and against other simulators.

    python -m benchmarks.speed [--aihwkit PYTHON] [--only vgg3,kernel]

Every ratio is of medians that were measured in turn, in one run. Keep the machine otherwise idle.
"""

import argparse
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import torch

import capmin_compiler
from benchmarks import kernel, rivals
from benchmarks.timing import (
    SHAPES,
    THREADS,
    in_turn,
    interleaved,
    machine,
    medians,
    model_file,
    network,
    plain_pass,
    print_table,
    seconds,
)
from capmin_compiler import Simulator

# Samples of a pass, samples of the slow rivals' pass, and the rivals' batch size.
SIZES = {"vgg3": (4096, 512, 32), "vgg7": (128, 16, 8), "resnet18": (64, 4, 2)}


def whole_model(name: str, folder: Path, rounds: int, aihwkit: str | None) -> dict[str, str]:
    path, (count, few, batch_size) = model_file(name, folder), SIZES[name]
    x = np.random.default_rng(0).random((count, *SHAPES[name]), np.float32)
    clipped = capmin_compiler.compile(path)
    models = {
        "clipping": clipped,
        "co-designed table": capmin_compiler.compile(
            path, data=x[:32], method="codesign", charge_cycles=6.5
        ),
        "per-read variation": capmin_compiler.compile(path, sigma=0.05),
    }
    jobs = {key: partial(Simulator(model, "cpu", THREADS).run, x) for key, model in models.items()}
    if torch.cuda.is_available():
        jobs |= {
            f"{key}, triton": partial(Simulator(model, "triton").run, x)
            for key, model in models.items()
        }
    simulated = list(jobs)
    jobs["plain"], best = plain_pass(path, x)
    slow = {"per-tile PyTorch": rivals.per_tile_pass(network(name), x[:few], batch_size)}
    with ExitStack() as stack:
        if aihwkit:
            slow["aihwkit"] = stack.enter_context(
                rivals.aihwkit_pass(aihwkit, name, x[:few].shape, batch_size)
            )
        times = interleaved(jobs | slow, rounds)
    found = {
        f"{key}, against plain onnxruntime": f"{times['plain'] / times[key]:.1f}×"
        for key in simulated
    }
    found |= {
        f"clipping, against {key}": f"{times[key] / few * count / times['clipping']:.0f}×"
        for key in slow
    }
    found["images a second, clipping"] = f"{count / times['clipping']:,.0f}"
    found["onnxruntime's best batch size"] = str(best)
    return found


def thread_rows(folder: Path, rounds: int) -> list[list[str]]:
    """On longer passes than the rivals can afford: with a batch each, the slower core decides."""
    rows = []
    for name, (count, *_) in SIZES.items():
        model = capmin_compiler.compile(model_file(name, folder))
        x = np.random.default_rng(0).random((4 * count, *SHAPES[name]), np.float32)
        times = interleaved(
            {n: partial(Simulator(model, "cpu", n).run, x) for n in (1, THREADS)}, rounds
        )
        rows.append([f"{name}, {THREADS} threads against 1", f"{times[1] / times[THREADS]:.2f}×"])
    return rows


def kernel_rows(folder: Path, rounds: int) -> list[list[str]]:
    model = capmin_compiler.compile(model_file("vgg7", folder))
    built = {size: kernel.layers_job(model, size) for size in (32, 16, 64, 128, 256)}
    sub_macs = built[32][1]
    found = in_turn(
        {size: job for size, (job, _) in built.items()} | {0: kernel.limit_job(sub_macs)},
        4 * rounds,
    )
    times = medians(found)
    rate = (
        f"{times[0] / times[32]:.0%} ({sub_macs / times[32] / 1e9:.1f} of"
        f" {sub_macs / times[0] / 1e9:.1f} × 10⁹ sub-MACs a second)"
    )
    rows = [
        ["clipping kernel on VGG7's layers, one thread, against the limit", rate],
        ["the same, fastest against fastest", f"{min(found[0]) / min(found[32]):.0%}"],
    ]
    return rows + [
        [f"time at array size {size}, against 32", f"{times[size] / times[32]:.2f}×"]
        for size in built
        if size != 32
    ]


def _capminc(*arguments: object) -> tuple[float, int, int]:
    """A command's seconds, and its peak private and resident bytes."""
    process = psutil.Popen(
        [sys.executable, "-m", "capmin_compiler", *map(str, arguments)], stdout=subprocess.DEVNULL
    )
    peaks, done = [0, 0], threading.Event()

    def watch() -> None:
        while not done.wait(0.02):
            try:
                memory = process.memory_info()
            except psutil.NoSuchProcess:
                return
            peaks[:] = (
                max(peaks[0], memory.rss - getattr(memory, "shared", 0)),
                max(peaks[1], memory.rss),
            )

    threading.Thread(target=watch).start()
    elapsed = seconds(process.wait)
    done.set()
    if process.returncode:
        raise SystemExit(f"capminc {arguments} failed.")
    return elapsed, *peaks


def process_rows(folder: Path, rounds: int) -> list[list[str]]:
    def run(name: str, samples: int) -> tuple[float, int, int]:
        lowered, data = folder / f"{name}.capmin.onnx", folder / f"{name}-{samples}.npy"
        if not lowered.exists():
            capmin_compiler.compile(model_file(name, folder)).save(lowered)
        if not data.exists():
            np.save(
                data, np.random.default_rng(0).integers(0, 256, (samples, *SHAPES[name]), np.uint8)
            )
        return _capminc("run", lowered, "--data", data, "--backend", "cpu", "--threads", THREADS)

    imports = partial(
        subprocess.run, [sys.executable, "-c", "import onnx, onnxruntime, numba"], check=True
    )
    start = interleaved({"run": partial(run, "vgg3", 100), "imports": imports}, rounds)
    (short, small, _), (long, large, _) = run("vgg3", 20_000), run("vgg3", 200_000)
    return [
        [
            "200,000 samples against 20,000, memory-mapped",
            f"{long / short:.1f}× the time, {large / small:.2f}× the private memory",
        ],
        [
            "VGG7 at the default batch size, peak resident memory",
            f"{run('vgg7', 512)[2] / 1e6:.0f} MB",
        ],
        [
            "warm `capminc run` on 100 images, against importing onnx, onnxruntime and numba",
            f"{start['run'] / start['imports']:.2f}×",
        ],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--only", default="vgg3,vgg7,resnet18,threads,kernel,process", help="default: %(default)s"
    )
    parser.add_argument(
        "--aihwkit", metavar="PYTHON", help="the interpreter of an environment with aihwkit"
    )
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    parts = arguments.only.split(",")
    torch.set_num_threads(THREADS)
    print(machine(), end="\n\n")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        models = {
            part: whole_model(part, folder, arguments.rounds, arguments.aihwkit)
            for part in parts
            if part in SIZES
        }
        if models:
            measures = next(iter(models.values()))
            print_table(
                ["measure", *models],
                [[key, *(found[key] for found in models.values())] for key in measures],
            )
        rows = thread_rows(folder, arguments.rounds) if "threads" in parts else []
        rows += kernel_rows(folder, arguments.rounds) if "kernel" in parts else []
        rows += process_rows(folder, arguments.rounds) if "process" in parts else []
        if rows:
            print_table(["measure", "result"], rows)


if __name__ == "__main__":
    main()
