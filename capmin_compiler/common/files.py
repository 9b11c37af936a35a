"""Writes output files atomically, and checks that they do not overwrite an input."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from capmin_compiler.ops.errors import OutputError, require

PathLike = str | os.PathLike[str]


def paths_in(*sources: object) -> list[Path]:
    """Return every path among these arguments, also from inside lists and dicts."""
    paths = []
    for source in sources:
        if isinstance(source, str | os.PathLike):
            paths.append(Path(source))
        elif isinstance(source, Mapping):
            paths += paths_in(*source.values())
        elif isinstance(source, list | tuple):
            paths += paths_in(*source)
    return paths


def check_output(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
    """Refuse an output path that is a folder or one of the `inputs`.

    Call this before the work starts, so that the work is not wasted.
    """
    target = Path(path)
    require(not target.is_dir(), f"{target} is a folder. Give the output a file name.", OutputError)
    if not target.exists():
        return
    for source in inputs:
        if source is not None and os.path.exists(source) and target.samefile(source):
            raise OutputError(f"{target} is also an input. Choose another name for the output.")


def _cannot_write(path: PathLike, error: OSError) -> OutputError:
    return OutputError(
        f"Cannot write {path}: {error.strerror or error}. Free some space or choose another place."
    )


@contextmanager
def atomic_file(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a stream whose bytes replace `path` only once they are all on disk."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        if target.exists() and not (target.is_file() or target.is_dir()):
            with target.open("wb") as stream:  # a device or pipe must not be renamed over
                yield stream
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(target)
    except OSError as error:
        raise _cannot_write(path, error) from error
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def atomic_folder(path: PathLike) -> Iterator[Path]:
    """Yield an empty folder that replaces `path`, with all that it holds, once it is filled."""
    target = Path(os.path.realpath(path))
    partial, replaced = (
        target.with_name(f".{secrets.token_hex(6)}.{end}") for end in ("partial", "replaced")
    )
    try:
        partial.mkdir(parents=True)
        yield partial
        for file in partial.iterdir():
            with file.open("ab") as stream:
                os.fsync(stream.fileno())
        if target.exists():
            target.rename(replaced)
        partial.rename(target)
    except OSError as error:
        raise _cannot_write(path, error) from error
    finally:
        if replaced.exists() and not target.exists():
            replaced.rename(target)
        for folder in (partial, replaced):
            shutil.rmtree(folder, ignore_errors=True)


def write_file(path: PathLike, content: bytes | str) -> None:
    """Write a file atomically, creating its folder if needed. Text is encoded as UTF-8."""
    with atomic_file(path) as stream:
        stream.write(content.encode() if isinstance(content, str) else content)
