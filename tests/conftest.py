import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch

from capmin_compiler.cli.main import main
from capmin_compiler.demo import designs
from tests import builders

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"

HAS_GPU = torch.cuda.is_available()
if not HAS_GPU:
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it when the kernels are defined
torch.set_num_threads(1)

ON_GPU = pytest.param(
    "triton",
    id="triton-gpu",
    marks=[pytest.mark.gpu, pytest.mark.skipif(not HAS_GPU, reason="needs a GPU")],
)
TRITON = [ON_GPU] if HAS_GPU else [pytest.param("triton", id="triton-interpreter"), ON_GPU]
FAST_BACKENDS = ["cpu", *TRITON]

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the folder ../shared is absent")


def needs_program(name):
    """In CI a missing program fails the test instead."""
    return pytest.mark.skipif(
        not shutil.which(name) and not os.environ.get("CI"), reason=f"needs {name}"
    )


def python(*arguments, env=None, **options):
    """Run a fresh interpreter in the checkout. A None in `env` removes that variable."""
    merged = {k: v for k, v in (os.environ | (env or {})).items() if v is not None}
    options = {"cwd": ROOT, "capture_output": True, "text": True, "timeout": 500} | options
    return subprocess.run(
        [sys.executable, *map(str, arguments)], env=merged, check=False, **options
    )


@dataclass
class Cli:
    capsys: pytest.CaptureFixture

    def __call__(self, *arguments):
        code = main([str(argument) for argument in arguments])
        self.out, self.err = self.capsys.readouterr()
        return code

    def ok(self, *arguments):
        assert self(*arguments) == 0, self.err
        return self.out

    def json(self, *arguments):
        return json.loads(self.ok(*arguments, "--json"))

    def fails(self, *arguments, saying):
        """Exit code 1, one error with these words, nothing on stdout, and no file touched."""
        before = _snapshot()
        assert self(*arguments) == 1, self.out
        assert self.out == ""
        assert self.err.count("error: ") == 1
        for words in [saying] if isinstance(saying, str) else saying:
            assert words in self.err
        assert _snapshot() == before


def _snapshot():
    return {path: path.stat().st_mtime_ns for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """The command line, in a folder that holds model.onnx and data.npz."""
    monkeypatch.chdir(tmp_path)
    builders.save(builders.small_cnn(), "model.onnx")
    np.savez("data.npz", **builders.small_cnn_data())
    return Cli(capsys)


@pytest.fixture(autouse=True)
def private_cache(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.getbasetemp() / "cache"
    for module in ("archives", "downloads"):
        monkeypatch.setattr(f"capmin_compiler.data.readers.{module}.cache_folder", lambda: folder)
    return folder


@pytest.fixture
def one_figure(monkeypatch):
    """Figures take most of a small sweep's time. The report's own test draws them all."""
    from capmin_compiler.sweeps import sections

    monkeypatch.setattr(sections, "_SECTIONS", sections._SECTIONS[:1])


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The shipped VGG3 and its data."""
    folder = tmp_path_factory.mktemp("demo")
    designs.unpack(folder)
    return folder / designs.MODEL, folder / designs.DATA
