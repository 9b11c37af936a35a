"""Whole processes: memory, and times against an earlier release that is installed beside this."""

import os
import subprocess
import sys
import tempfile
import threading
from functools import partial
from pathlib import Path

import numpy as np
import psutil

import capmin_compiler
from benchmarks.timing import SHAPES, THREADS, interleaved, medians, plain_pass, seconds

IMAGES = 10_000
ONE_CYCLE = {"method": "codesign", "charge_cycles": 11.8, "read_cycles": 1, "circuit": "sky130"}

_ON_THE_CPU = ("--backend", "cpu", "--threads", THREADS)
_NINE_CONDITIONS = ("--temperature", "-20,27,85", "--supply", "0.9,1,1.1")
_DESIGNS = {
    "clipping": "",
    "a `sky130-race` chip": "--circuit sky130-race",
    "σ in each read": "--sigma 0.05",
}

_TIMED_PASS = f"""
import sys, timeit, numpy, capmin_compiler
simulator, x = capmin_compiler.Simulator(sys.argv[1], "cpu", {THREADS}), numpy.load(sys.argv[2])
simulator.run(x)
print(numpy.median(timeit.repeat(lambda: simulator.run(x), repeat=3, number=1)))
"""


def _images(path: Path, count: int) -> Path:
    data = path.with_name(f"{path.stem}-{count}.npy")
    if not data.exists():
        shape = count, *SHAPES[path.stem]
        np.save(data, np.random.default_rng(0).integers(0, 256, shape, np.uint8))
    return data


def run_capminc(python: str, cache: Path, *arguments: object) -> tuple[int, int]:
    """A command's peak private and resident bytes. Both releases keep their kernels in `cache`."""
    cache.mkdir(exist_ok=True)
    process = psutil.Popen(
        [python, "-m", "capmin_compiler", *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        cwd=cache,
        env=os.environ | {"NUMBA_CACHE_DIR": str(cache)},
    )
    peaks = [0, 0]
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.02):
            try:
                memory = process.memory_info()
            except psutil.NoSuchProcess:
                return
            private = memory.rss - getattr(memory, "shared", 0)
            peaks[:] = max(peaks[0], private), max(peaks[1], memory.rss)

    threading.Thread(target=watch).start()
    process.wait()
    done.set()
    if process.returncode:
        raise SystemExit(f"capminc {arguments} failed.")
    return peaks[0], peaks[1]


def chips(path: Path) -> dict[str, str]:
    """Whole commands, with their start."""
    lowered = path.with_suffix(".chips.onnx")
    data = _images(path, IMAGES)
    x = np.load(data) / np.float32(255)
    capmin_compiler.compile(path, data=x[:256], circuit="sky130-race").save(lowered)
    command = "run", lowered, "--data", data, *_ON_THE_CPU
    run = partial(run_capminc, sys.executable, path.parent / "kernels")
    plain = plain_pass(path, x)[0]
    run(*command, *_NINE_CONDITIONS, "--repeats", 10, "--limit", 1024)
    peaks: list[int] = []
    before = seconds(plain)
    elapsed = seconds(lambda: peaks.extend(run(*command, *_NINE_CONDITIONS, "--repeats", 20)))
    passes = 2 * elapsed / (before + seconds(plain))
    few, many = (
        seconds(partial(run, *command, "--limit", 1024, "--repeats", n)) for n in (20, 200)
    )
    return {
        f"20 race chips in nine conditions on {IMAGES:,} images": f"{passes:.1f} plain passes",
        "their peak resident memory": f"{peaks[1] / 1e6:.0f} MB",
        "the time of 200 chips over that of 20, on 1,024 images": f"{many / few:.1f}×",
    }


def memory(path: Path) -> dict[str, str]:
    lowered = path.with_suffix(".capmin.onnx")
    capmin_compiler.compile(path).save(lowered)
    run = partial(
        run_capminc, sys.executable, path.parent / "kernels", "run", lowered, *_ON_THE_CPU
    )
    images = IMAGES if path.stem == "vgg3" else 4096  # enough to fill every thread
    small, large = (run("--data", _images(path, n * images))[0] for n in (1, 10))
    return {
        "peak private memory of `run`": f"{small / 1e6:.0f} MB",
        "the same for ten times the images, memory-mapped": f"{large / small:.2f}×",
    }


def _pass_seconds(python: str, lowered: Path, data: Path) -> float:
    command = [python, "-c", _TIMED_PASS, str(lowered), str(data)]
    return float(subprocess.check_output(command, cwd=lowered.parent))


def against_release(path: Path, release: str, rounds: int) -> dict[str, str]:
    """Our time as a share of the release's."""
    pythons = (sys.executable, release)
    few = _images(path, 100)
    lowered = path.with_suffix(".capmin.onnx")
    found = {}

    def warm(python: str, cache: Path = path.parent / "kernels") -> None:
        run_capminc(python, cache, "run", lowered, "--data", few, *_ON_THE_CPU)

    def cold(python: str) -> None:
        with tempfile.TemporaryDirectory() as cache:
            compiling = "compile", path, "--data", few, "-o", lowered, *_ON_THE_CPU
            run_capminc(python, Path(cache), *compiling)
            warm(python, Path(cache))

    for name, job in (("cold compile and run", cold), ("warm run", warm)):
        ours, theirs = interleaved({x: partial(job, x) for x in pythons}, rounds).values()
        found[f"{name} on 100 images, of the release's time"] = f"{ours / theirs:.2f}"
    many = _images(path, 128 if path.stem == "resnet18" else 16384)
    for name, flags in _DESIGNS.items():
        files = {x: path.with_suffix(f".{number}.onnx") for number, x in enumerate(pythons)}
        for python, file in files.items():
            compiling = "compile", path, "--data", _images(path, 16), *flags.split(), "-o", file
            run_capminc(python, path.parent / "kernels", *compiling)
        times: dict[str, list[float]] = {python: [] for python in pythons}
        for python in pythons * rounds:
            times[python].append(_pass_seconds(python, files[python], many))
        ours, theirs = medians(times).values()
        found[f"a pass with {name}, of the release's time"] = f"{ours / theirs:.2f}"
    return found


def tuning_against_release(path: Path, release: str) -> dict[str, str]:
    """The CPU time of the whole command. Each release has compiled its kernels before."""

    def cpu_seconds(python: str, images: int) -> float:
        flags = "--data", _images(path, images), "--circuit", "sky130-race", *_ON_THE_CPU
        before = sum(os.times()[2:4])
        run_capminc(python, path.parent / "kernels", "compile", path, *flags)
        return sum(os.times()[2:4]) - before

    ours, theirs = ([cpu_seconds(x, n) for n in (16, 1000)][1] for x in (sys.executable, release))
    name = "`compile --data --circuit sky130-race` on 1,000 images"
    return {f"{name}, times as fast as the release": f"{theirs / ours:.1f}× ({ours:.0f} s of CPU)"}
