"""This module saves a model's outputs batch by batch, without holding them all in memory."""

import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.common.files import atomic_file
from capmin_compiler.ops.errors import CapminWarning

Saver = Callable[[list[NDArray[Any]]], None]


def _npy_writer(streams: Sequence[IO[bytes]], samples: int) -> Saver:
    """Return a function that appends each output of a batch to its stream, in .npy format.

    Outputs for which there is no stream are dropped.
    """
    started = False

    def write(batch: list[NDArray[Any]]) -> None:
        nonlocal started
        for stream, y in zip(streams, batch, strict=False):
            if not started:
                header = {
                    "descr": y.dtype.str,
                    "fortran_order": False,
                    "shape": (samples, *y.shape[1:]),
                }
                np.lib.format.write_array_header_1_0(stream, header)
            stream.write(y.tobytes())
        started = True

    return write


@contextmanager
def saving_outputs(path: Path, names: Sequence[str], samples: int) -> Iterator[Saver]:
    """Yield a function that saves one batch of outputs to `path`.

    An .npz file gets every output under its name. Any other file gets only the first output, in
    .npy format. `samples` is the total number of samples in all batches.
    """
    with atomic_file(path) as stream, ExitStack() as stack:
        if path.suffix.lower() != ".npz":
            if len(names) > 1:
                message = (
                    f"{path} gets only the first of {len(names)} outputs. An .npz would get all."
                )
                warnings.warn(message, CapminWarning, stacklevel=2)
            yield _npy_writer([stream], samples)
            return
        parts = [stack.enter_context(tempfile.TemporaryFile()) for _ in names]
        yield _npy_writer(parts, samples)
        with zipfile.ZipFile(stream, "w") as archive:
            for name, part in zip(names, parts, strict=True):
                part.seek(0)
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    shutil.copyfileobj(part, member)
