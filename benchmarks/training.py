"""Training and retraining against an earlier release that is installed beside this."""

import json
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.processes import run_capminc
from benchmarks.timing import SHAPES, THREADS, seconds
from capmin_compiler.demo import designs

BATCHES = {"vgg7": 256, "resnet18": 128}
"""The batch sizes of the paper's recipes."""

_TIMED_STEPS = f"""
import sys, time, torch
from capmin_compiler import training
from capmin_compiler.cli.memory import keep_freed_memory

def progress(task, done, steps):
    print(time.perf_counter(), flush=True)
    if done == steps - 1:  # the last step would also write a checkpoint
        sys.exit()

keep_freed_memory()
torch.set_num_threads({THREADS})
training.train(*sys.argv[1:], epochs=1, progress=progress)
"""


def speed_against_release(path: Path, release: str) -> dict[str, str]:
    """The median of four steps of `train` on random images. The heap grows in the four before."""
    name = path.stem
    rng = np.random.default_rng(0)
    count = BATCHES[name] * 9
    data = path.with_suffix(".train.npz")
    np.savez(
        data, x=rng.integers(0, 256, (count, *SHAPES[name]), np.uint8), y=np.arange(count) % 10
    )

    def step_seconds(python: str) -> float:
        command = [python, "-c", _TIMED_STEPS, name, str(data), "trained.onnx"]
        times = subprocess.check_output(command, cwd=path.parent).split()
        return float(np.median(np.diff(np.array(times, float))[-4:]))

    ours, theirs = map(step_seconds, (sys.executable, release))
    return {
        "`train`, images a second": f"{BATCHES[name] / ours:.0f}",
        "`train`, times as fast as the release": f"{theirs / ours:.2f}×",
    }


def accuracy_against_release(path: Path, release: str) -> dict[str, str]:
    """Short runs with three seeds, which show whether the gradients' precision matters."""

    def accuracy(python: str, seed: int) -> float:
        output = f"short-{python == release}-{seed}.onnx"
        command = ["train", "vgg3", "--data", "fashion-mnist", "-o", output, "--seed", str(seed)]
        line = [python, "-m", "capmin_compiler", *command, "--epochs", "1", "--json"]
        done = subprocess.check_output(line, cwd=path.parent, stderr=subprocess.DEVNULL)
        return 100 * float(json.loads(done)["accuracy"])

    found = {}
    for name, python in (("accuracy", sys.executable), ("the release's", release)):
        runs = [accuracy(python, seed) for seed in range(3)]
        spread = f"{statistics.fmean(runs):.2f}% ± {statistics.stdev(runs):.2f}"
        found[f"{name} after one epoch of `train`, over three seeds"] = spread
    return found


def retraining_against_release(path: Path, release: str) -> dict[str, str]:
    """A run of five epochs less one of two, so that what both begin and end with drops out."""
    designs.unpack(folder := path.parent / "demo")
    command = "retrain", folder / "vgg3.one-cycle.onnx", "--data", "fashion-mnist"
    command += "-o", folder / "retrained.onnx", "--limit", 5120, "--hold-out", 256

    def epochs(python: str, count: int) -> float:
        flags = "--epochs", count, "--threads", THREADS
        return seconds(partial(run_capminc, python, path.parent / "kernels", *command, *flags))

    times = {x: [epochs(x, count) for count in (1, 2, 5)] for x in (sys.executable, release)}
    ours, theirs = (five - two for _, two, five in times.values())
    return {"an epoch of retraining, times as fast as the release": f"{theirs / ours:.2f}×"}
