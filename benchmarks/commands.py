"""Runs `capminc` as a user would, and keeps each command's JSON so that it runs only once."""

import json
import shlex
import subprocess
import sys
import time
from argparse import ArgumentParser
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from capmin_compiler import load_data
from capmin_compiler.common.text import percent
from capmin_compiler.data.samples import Split

Json = dict[str, Any]


def good_chips(accuracies: Sequence[float], target: float) -> int:
    return sum(accuracy >= target for accuracy in accuracies)


def chip_cells(found: Json) -> list[str]:
    """The mean, the worst, and how many are good."""
    every = found["accuracies"]
    good = f"{good_chips(every, found['target_accuracy'])} of {len(every)}"
    return [percent(float(np.mean(every))), percent(min(every)), good]


def split_file(path: Path, train: tuple[str, Split, slice], test: tuple[str, Split, slice]) -> str:
    """Write a data file whose two splits are each given as (source, its split, the rows)."""
    if not path.exists():
        arrays = {}
        for name, (source, split, rows) in (("train", train), ("test", test)):
            samples = load_data(source, split)
            arrays[f"x_{name}"] = next(iter(samples.inputs.values()))[:][rows]
            arrays[f"y_{name}"] = np.asarray(samples.labels)[rows]
        np.savez(path, **arrays)
    return str(path)


def cifar10_file(folder: Path, training: str, test: str) -> str:
    """Write CIFAR-10 with its training images from one source, and its test images from another."""
    whole = slice(None)
    return split_file(folder / "cifar10.npz", (training, "train", whole), (test, "test", whole))


def svhn_file(folder: Path, source: str) -> str:
    """Write SVHN's first 10,000 test images: 2,000 to design on, and the others to score."""
    first, rest = slice(2000), slice(2000, 10_000)
    return split_file(folder / "svhn.npz", (source, "test", first), (source, "test", rest))


def add_cifar10_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--cifar10", default="cifar10", help="its training split is designed on")
    parser.add_argument("--cifar10-test", default="cifar10", help="its test split is scored")


def _stem(*words: str) -> str:
    return "-".join(" ".join(words).replace("--", "").replace("/", "").replace(":", "-").split())


def _pool_flags(pool: Sequence["Lowered"]) -> list[str]:
    return [word for other in pool for word in ("--pool", other.path.name)]


@dataclass(frozen=True)
class Model:
    """Commands run in `folder`."""

    name: str
    source: Path
    data: str
    folder: Path
    threads: int

    def capminc(self, stem: str, command: str, *arguments: object, data: bool = True) -> Json:
        """The command's JSON and its time. If a search finds no design, only that time."""
        kept = self.folder / f"{stem}.json"
        words = [command, *map(str, arguments)]
        if not kept.exists():
            if command != "inspect":
                words += ["--data", self.data] * data
                words += ["--threads", str(self.threads)] * (command != "train")
            print("capminc", shlex.join(words), file=sys.stderr, flush=True)
            line = [sys.executable, "-m", "capmin_compiler", *words, "--json"]
            started = time.perf_counter()
            done = subprocess.run(
                line, cwd=self.folder, capture_output=True, text=True, check=False
            )
            seconds = time.perf_counter() - started
            if done.returncode:
                print(done.stderr.splitlines()[-1], file=sys.stderr)
            if "no layer can be analog" not in done.stderr:
                done.check_returncode()
            result = {} if done.returncode else json.loads(done.stdout)
            kept.write_text(json.dumps(result | {"command_seconds": seconds}))
        found: Json = json.loads(kept.read_text())
        return found

    def compiled(self, flags: str, data: bool = True, pool: Sequence["Lowered"] = ()) -> "Lowered":
        stem = _stem(self.name, flags, f"pool {len(pool)}" * bool(pool))
        words = [*flags.split(), *_pool_flags(pool), "-o", f"{stem}.onnx"]
        self.capminc(stem, "compile", self.source, *words, data=data)
        return Lowered(self, stem)

    def swept(self, flags: str, pool: Sequence["Lowered"]) -> Json:
        """A sweep's results.json. Its report is in the folder NAME-sweep."""
        words = [*flags.split(), *_pool_flags(pool), "--out", _stem(self.name, "sweep")]
        stem = _stem(self.name, "sweep", flags, f"pool {len(pool)}")
        return self.capminc(stem, "sweep", self.source, *words)

    def circuit(self, **keys: float) -> str:
        """The flag for a circuit file with these keys."""
        return f"--circuit {self._file_of(keys)}"

    def accelerator(self, **keys: float) -> str:
        """The flag for an accelerator file with these keys."""
        return f"--accelerator {self._file_of(keys)}"

    def _file_of(self, keys: dict[str, float]) -> str:
        name = "-".join(f"{key}-{value:g}" for key, value in keys.items()) + ".toml"
        (self.folder / name).write_text("".join(f"{key} = {x}\n" for key, x in keys.items()))
        return name


@dataclass(frozen=True)
class Lowered:
    model: Model
    stem: str

    def _on(self, command: str, flags: str = "", *more: str) -> Json:
        stem = _stem(self.stem, command, flags)
        return self.model.capminc(stem, command, f"{self.stem}.onnx", *flags.split(), *more)

    def retrained(self, flags: str = "") -> "Lowered":
        stem = _stem(self.stem, "retrain", flags)
        self._on("retrain", flags, "-o", f"{stem}.onnx")
        return Lowered(self.model, stem)

    def run(self, flags: str = "") -> Json:
        return self._on("run", flags)

    @property
    def seconds(self) -> float:
        """How long the command took that compiled it."""
        return float(self.model.capminc(self.stem, "compile")["command_seconds"])

    @property
    def path(self) -> Path:
        return self.model.folder / f"{self.stem}.onnx"

    def described(self) -> Json:
        return self._on("inspect")

    def hardware(self) -> Json:
        found: Json = self._on("inspect")["hardware"]
        return found

    def chip(self, flags: str = "") -> Json:
        found: Json = self._on("inspect", flags)["accelerator"]
        return found

    def spice(self, flags: str, neurons: str) -> Json:
        """Designs with the same `neurons` share their transients."""
        return self._on("spice", f"--pdk sky130 {flags}", "-o", f"{neurons}.spice")
