"""One neuron of transistors. It keeps every read, for later runs and for other designs."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, Self

import numpy as np

from capmin_compiler.common.files import write_file
from capmin_compiler.common.records import parse, to_json
from capmin_compiler.hardware.levels import Integers
from capmin_compiler.hardware.variation import Condition
from capmin_compiler.ops.errors import OptionError, OutputError, first_line, require
from capmin_compiler.spice.process import Process
from capmin_compiler.spice.reads import Pattern, Read
from capmin_compiler.spice.session import NgspiceSession

NEURON_VERSION = 2

_MOST_READS_AT_ONCE = 40
"""ngspice takes only so many corners of a waveform."""


class Stimulus(Protocol):
    """A frozen dataclass of all that a kind's reads depend on, but their patterns."""

    @property
    def size(self) -> int: ...

    def wiring(self) -> str: ...

    def reads(
        self, session: NgspiceSession, products: Integers, condition: Condition
    ) -> list[Read]:
        """One transient of products by [read, cell]."""


@dataclass(frozen=True)
class _Stored:
    version: int
    identity: str
    reads: tuple[tuple[str, Read], ...]


def _digest(*values: object) -> str:
    return hashlib.sha256(json.dumps(to_json(values)).encode()).hexdigest()[:24]


class SimulatedNeuron:
    """Its files start with `stem`. Without a `seed` it has no mismatch."""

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
        if not self._path.exists():
            return {}
        try:
            stored = parse(_Stored, json.loads(self._path.read_bytes()))
        except (OptionError, OSError, TypeError, ValueError) as error:
            raise OutputError(
                f"{self._path} is damaged ({first_line(error)}). Remove it to simulate it again."
            ) from error
        require(
            (stored.version, stored.identity) == (NEURON_VERSION, self._identity),
            f"{self._path} comes from another template, seed or model files. Use another --out.",
            OutputError,
        )
        return dict(stored.reads)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while self._sessions:
            self._sessions.popitem()[1].close()

    def reads(
        self, stimulus: Stimulus, condition: Condition, patterns: Sequence[Pattern]
    ) -> list[Read]:
        """New ones follow each other in mixed order, after one in which every cell mismatches."""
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
        if wiring not in self._sessions:
            path = Path(f"{self._stem}-{_digest(wiring)[:6]}.cir")
            self._sessions[wiring] = NgspiceSession(
                path, self.process, self.corner, self.seed, wiring
            )
        return self._sessions[wiring]
