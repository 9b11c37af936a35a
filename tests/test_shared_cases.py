"""Models as real exporters write them, from the folder ../shared."""

import json
import os

import numpy as np
import onnx
import onnxruntime
import pytest

import capmin_compiler
from capmin_compiler import Simulator
from capmin_compiler.passes.frontend import lower
from capmin_compiler.passes.options import LoweringOptions
from tests.builders import run_onnx
from tests.conftest import HAS_GPU, SHARED, TRITON, needs_shared
from tests.passes.test_frontend import optimised

pytestmark = needs_shared

FOLDERS = {
    path.parent.name: path.parent
    for pattern in (
        "cases/*/case.json",
        "faults/models/*/case.json",
        "faults/open/models/*/case.json",
    )
    for path in sorted(SHARED.glob(pattern))
}
CASES = {
    path.parent.name: json.loads(path.read_text())
    for path in (folder / "case.json" for folder in FOLDERS.values())
}
LOWERED = [name for name, case in CASES.items() if case["reduction_lengths"]]
WHOLE = HAS_GPU or os.environ.get("WHOLE_CASES")
OPTIONS = {
    "exact": ["--method", "exact"],
    "a32_12_19": ["--array-size", 32, "--clip", "12:19"],
    "a20_7_13": ["--array-size", 20, "--clip", "7:13"],
    "a64_27_36": ["--array-size", 64, "--clip", "27:36"],
}


def compile_case(cli, name, key, source=None):
    cli.ok("compile", source or FOLDERS[name] / "model.onnx", "-o", "out.onnx", *OPTIONS[key])
    lengths = sorted(
        layer["reduction_length"] for layer in cli.json("inspect", "out.onnx")["layers"]
    )
    assert lengths == CASES[name]["reduction_lengths"]


def check_output(cli, name, key, backend, rows=10**6):
    path = FOLDERS[name] / "expected.npz"
    cli.ok(
        "run",
        "out.onnx",
        "--data",
        path,
        "--backend",
        backend,
        "--limit",
        rows,
        "--output",
        "y.npy",
    )
    y, expected = np.load("y.npy"), np.load(path)[key]
    tolerance = (2e-2 if y.dtype == np.float16 else 1e-4) * max(1, np.abs(expected).max())
    assert y.shape == expected[:rows].shape
    differing = (np.abs(y - expected[:rows]) > tolerance).reshape(len(y), -1).any(axis=1)
    assert differing.sum() <= CASES[name]["rows_allowed_to_differ"] * len(y) // len(expected)
    return y


def keys_of(name):
    return [key for key in OPTIONS if key in np.load(FOLDERS[name] / "expected.npz")]


@pytest.mark.parametrize(
    ("name", "key"), [(name, key) for name in LOWERED for key in keys_of(name)]
)
def test_cases_match_on_cpu_reference_and_stock_onnxruntime(cli, name, key):
    compile_case(cli, name, key)
    y = check_output(cli, name, key, "cpu")
    np.testing.assert_array_equal(check_output(cli, name, key, "reference"), y)
    model = onnx.load("out.onnx")
    onnx.checker.check_model(model, full_check=True)
    x = np.load(FOLDERS[name] / "expected.npz")["x"]
    size = model.graph.input[0].type.tensor_type.shape.dim[0].dim_value or len(x)
    stock = np.concatenate([run_onnx(model, x[i : i + size])[0] for i in range(0, len(x), size)])
    np.testing.assert_allclose(stock, y, rtol=0, atol=2e-2 * (y.dtype == np.float16))


@pytest.mark.parametrize("name", LOWERED)
def test_alternating_tiles_leave_an_exact_model_as_it_is(cli, name):
    cli.ok(
        "compile", FOLDERS[name] / "model.onnx", "-o", "out.onnx", "--alternate", *OPTIONS["exact"]
    )
    check_output(cli, name, "exact", "cpu")


@pytest.mark.parametrize("backend", TRITON)
@pytest.mark.parametrize("name", LOWERED if WHOLE else LOWERED[::3])
def test_cases_match_on_triton(cli, name, backend):
    """A GPU gets everything. The interpreter gets a share, unless WHOLE_CASES is set."""
    keys = keys_of(name)
    for key in keys if WHOLE else [keys[LOWERED.index(name) % len(keys)]]:
        compile_case(cli, name, key)
        check_output(cli, name, key, backend, 10**6 if WHOLE else 4)


NOT_FOR_THE_OPTIMISER = ("brevitas", "finn", "qonnx", "multithreshold", "int8")


@pytest.mark.parametrize("name", [x for x in LOWERED if not x.startswith(NOT_FOR_THE_OPTIMISER)])
def test_cases_match_after_onnxruntimes_optimiser(cli, name):
    source = onnx.load(FOLDERS[name] / "model.onnx")
    optimised(source, "optimised.onnx", onnxruntime.GraphOptimizationLevel.ORT_ENABLE_EXTENDED)
    compile_case(cli, name, "exact", "optimised.onnx")
    check_output(cli, name, "exact", "cpu")


@pytest.mark.parametrize("name", [name for name in CASES if name not in LOWERED])
def test_a_case_with_nothing_to_lower_is_refused_with_reasons(cli, name):
    cli.fails(
        "compile",
        FOLDERS[name] / "model.onnx",
        "-o",
        "out.onnx",
        "--no-bit-serial",
        saying=["Nothing can be lowered", "is not binary"],
    )


LOW_BIT = [path.parent for path in sorted(SHARED.glob("*/low_bit/*/case.json"))]


@pytest.mark.parametrize("folder", LOW_BIT, ids=lambda folder: folder.name)
def test_low_bit_cases_lower_their_layers_and_match(cli, folder):
    command = ("compile", folder / "model.onnx", "-o", "out.onnx", "--method", "exact")
    if folder.name == "ort_dynamic_int8":
        cli.fails(*command, "--bit-serial", saying="from before onnxruntime's quantize_dynamic")
        return
    layers = cli.json(*command, "--bit-serial")["layers"]
    assert "warning" not in cli.err
    lengths = sorted({layer["source"]: layer["reduction_length"] for layer in layers}.values())
    assert lengths == json.loads((folder / "case.json").read_text())["reduction_lengths"]
    expected = np.load(folder / "expected.npz")
    stock = run_onnx(onnx.load("out.onnx"), expected["x"])[0]
    for backend in ("cpu", "reference"):
        y = Simulator("out.onnx", backend).run(expected["x"])
        np.testing.assert_array_equal(y, stock)
    tolerance = 1e-4 * max(1, np.abs(expected["exact"]).max())
    np.testing.assert_allclose(y, expected["exact"], rtol=0, atol=tolerance)


@pytest.mark.parametrize(("name", "sources"), [("kwsmlp_w3a3", 4), ("unsw_nb15-mlp-w2a2", 3)])
def test_the_multi_bit_finn_models_lower_without_a_flag_and_equal_their_source(cli, name, sources):
    source = onnx.load(SHARED / f"data/finn/{name}.onnx")
    lowered = capmin_compiler.compile(source, method="exact")
    assert len({layer.source for layer in lowered.layers}) == sources
    x = np.random.default_rng(0).normal(0, 10, (40, *lowered.inputs[0].shape)).astype("f4")
    x = np.sign(x) if "unsw" in name else x
    standard = lower(source, LoweringOptions()).source
    expected = np.concatenate([run_onnx(standard, row[None])[0] for row in x])
    np.testing.assert_allclose(Simulator(lowered).run(x), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "accuracy"), [(["--method", "exact"], 0.9296), (["--clip", "9:22"], 0.8900)]
)
def test_the_finn_model_scores_as_published(cli, options, accuracy):
    cli.ok("compile", SHARED / "data/finn/TFC_1W1A.onnx", "-o", "out.onnx", *options)
    result = cli.json("run", "out.onnx", "--data", SHARED / "data/mnist")
    assert (result["samples"], result["accuracy"]) == (10000, pytest.approx(accuracy, abs=5e-4))


def test_the_ternary_finn_model_lowers_whole_and_scores_as_published(cli):
    cli.ok("compile", SHARED / "data/finn/TFC_1W2A.onnx", "-o", "out.onnx", "--method", "exact")
    assert len(cli.json("inspect", "out.onnx")["layers"]) == 4
    assert cli.json("run", "out.onnx", "--data", SHARED / "data/mnist")["accuracy"] == 0.9474
