"""Simulates one neuron's transistors, and caches its reads for later runs and other designs."""

import hashlib
import json
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, Self

import numpy as np

from capmin_compiler.common.files import write_file
from capmin_compiler.common.records import parse, to_json
from capmin_compiler.hardware.levels import Integers
from capmin_compiler.hardware.variation import Condition
from capmin_compiler.ops.errors import CapminWarning, OptionError, OutputError, first_line, require
from capmin_compiler.spice.process import Process
from capmin_compiler.spice.reads import Pattern, Read
from capmin_compiler.spice.session import NgspiceSession

NEURON_VERSION = 3

_MOST_READS_AT_ONCE = 40
"""The most new reads in one transient, because ngspice limits the points of a waveform."""


class Stimulus(Protocol):
    """Describes how one kind of neuron is wired and driven.

    An implementation is a frozen dataclass. Its fields are part of the cache key, so they must hold
    every setting that a read depends on, apart from the pattern of cells and the condition.
    """

    @property
    def size(self) -> int:
        """Return the number of cells in the array."""

    def wiring(self) -> str:
        """Return the netlist lines that connect the template's subcircuits to their sources."""

    def reads(
        self, session: NgspiceSession, products: Integers, condition: Condition
    ) -> list[Read]:
        """Run the reads in one transient and measure them, given the products by [read, cell]."""


@dataclass(frozen=True)
class _Stored:
    """Holds the contents of a neuron's cache file.

    Attributes:
        version: The NEURON_VERSION that wrote the file.
        identity: A hash of the process, the corner and the seed.
        reads: Pairs of a cache key and its read.
    """

    version: int
    identity: str
    reads: tuple[tuple[str, Read], ...]


def _digest(*values: object) -> str:
    return hashlib.sha256(json.dumps(to_json(values)).encode()).hexdigest()[:24]


class SimulatedNeuron:
    """Simulates one neuron in ngspice at a process corner, and caches every read on disk.

    The paths of its cache file and netlists start with `stem`. `seed` selects the mismatch, the
    random variation between transistors. If it is None, there is no mismatch. Use the neuron as a
    context manager, so that its netlists are saved.
    """

    def __init__(self, stem: Path, process: Process, corner: str, seed: int | None) -> None:
        self._stem = stem
        self.process = process
        self.corner = corner
        self.seed = seed
        self._path = Path(f"{stem}.reads.json")
        self._identity = _digest(process.digest, corner, seed)
        self._reads = self._load()
        self._sessions = dict[str, NgspiceSession]()

    def _load(self) -> dict[str, Read]:
        """Return the cached reads. Refuse a file that is damaged or belongs to another neuron."""
        if not self._path.exists():
            return {}
        try:
            stored = parse(_Stored, json.loads(self._path.read_bytes()))
        except (OptionError, OSError, TypeError, ValueError) as error:
            raise OutputError(
                f"{self._path} is damaged ({first_line(error)}). Remove it to simulate it again."
            ) from error
        if stored.version == NEURON_VERSION - 1:
            self._set_aside(stored.version)
            return {}
        require(
            (stored.version, stored.identity) == (NEURON_VERSION, self._identity),
            f"{self._path} comes from another template, seed or model files. Use another --out.",
            OutputError,
        )
        return dict(stored.reads)

    def _set_aside(self, version: int) -> None:
        """Keep an older release's reads under another name, and say that they are not used."""
        with suppress(FileNotFoundError):  # another command was first
            self._path.replace(f"{self._stem}.reads.v{version}.json")
        message = (
            f"{self._stem.parent.parent} holds reads of version {version}, which were simulated in"
            f" too long time steps. They are kept as *.reads.v{version}.json, and simulated anew."
        )
        warnings.warn(message, CapminWarning, stacklevel=2)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while self._sessions:
            self._sessions.popitem()[1].close()

    def reads(
        self, stimulus: Stimulus, condition: Condition, patterns: Sequence[Pattern]
    ) -> list[Read]:
        """Return a read for each pattern, and simulate those that are not cached yet.

        New reads follow each other in shuffled order. Each transient starts with a read in which
        every cell mismatches, which is the worst case for the reset.
        """
        common = _digest(stimulus, condition)
        worst = Pattern(stimulus.size)
        keys = {x: f"{common} {x.mismatches} {x.idle} {x.number}" for x in (worst, *patterns)}
        missing = [x for x in dict.fromkeys(patterns) if keys[x] not in self._reads]
        rng = np.random.default_rng([self.seed or 0, len(missing)])
        others = [missing[i] for i in rng.permutation(len(missing)) if missing[i] != worst]
        for first in range(0, len(others) or len(missing), _MOST_READS_AT_ONCE):
            batch = [worst, *others[first : first + _MOST_READS_AT_ONCE]]
            products = np.array([x.products(stimulus.size, self.seed or 0) for x in batch])
            found = stimulus.reads(self._session(stimulus.wiring()), products, condition)
            self._reads = {
                keys[x]: read for x, read in zip(batch, found, strict=True)
            } | self._reads
            stored = _Stored(NEURON_VERSION, self._identity, tuple(self._reads.items()))
            write_file(self._path, json.dumps(to_json(stored)))
        return [self._reads[keys[x]] for x in patterns]

    def _session(self, wiring: str) -> NgspiceSession:
        """Return the ngspice session for this wiring, and make it on first use."""
        if wiring not in self._sessions:
            path = Path(f"{self._stem}-{_digest(wiring)[:6]}.cir")
            self._sessions[wiring] = NgspiceSession(
                path, self.process, self.corner, self.seed, wiring
            )
        return self._sessions[wiring]
