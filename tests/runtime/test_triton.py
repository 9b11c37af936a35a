"""What is particular to the Triton back end. Its arithmetic is in test_conformance."""

import tomllib
from collections import Counter
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from onnx import parser
from packaging.requirements import Requirement

import capmin_compiler
from capmin_compiler import BackendError, CapminWarning, Simulator
from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.standard import onnxruntime_errors, open_session
from capmin_compiler.ops.submac import evaluate
from capmin_compiler.runtime import select
from capmin_compiler.runtime.backend import Batch
from capmin_compiler.runtime.cpu.backend import CpuBackend
from capmin_compiler.runtime.triton import backend as triton_backend
from capmin_compiler.runtime.triton import layer as triton_layer
from capmin_compiler.runtime.triton import (
    sessions,
    signs,
)
from capmin_compiler.runtime.triton.backend import TritonBackend
from capmin_compiler.runtime.triton.launching import BLOCK_SHAPES, autotuned
from capmin_compiler.sweeps import cluster
from tests.builders import Net, gemm_layer, random_readout, small_cnn, small_cnn_data
from tests.conftest import ROOT, TRITON, needs_shared, python
from tests.runtime import test_fusion


@pytest.mark.parametrize("target", ["sm_80", "sm_90", "gfx942"])
def test_every_kernel_variant_compiles_without_spills(target):
    done = python("-m", "tests.runtime.compile_for_gpu", target, env={"TRITON_INTERPRET": None})
    assert done.returncode == 0, done.stderr
    assert done.stdout.strip().endswith("variants compiled")


@needs_shared
@pytest.mark.parametrize("architecture", ["80", "90"])
def test_the_compiled_ptx_equals_the_reference_and_stays_in_bounds(architecture):
    env = {"TRITON_INTERPRET": None, "PTX_ARCH": architecture}
    done = python("-m", "tests.runtime.under_ptx", env=env)
    assert done.returncode == 0, done.stderr
    assert done.stdout.strip().endswith("kernels equal the reference")


@pytest.mark.parametrize("backend", TRITON)
def test_every_shape_that_the_autotuner_tries_equals_the_reference(backend, monkeypatch):
    monkeypatch.setattr("capmin_compiler.runtime.triton.layer.FEWEST_TUNED_SUB_MACS", 1)
    rng, opened = np.random.default_rng(2), select.open_backend(backend)
    layer = gemm_layer(rng.choice(np.int8([-1, 1]), (70, 50)), random_readout(rng, 32, "banded"))
    x = rng.integers(-1, 2, (40, 50)).astype(np.float32)
    for favourite, shape in enumerate(BLOCK_SHAPES):
        times = iter([float(index != favourite)] * 3 for index in range(len(BLOCK_SHAPES)))
        opened.tuner = autotuned(lambda call, quantiles, times=times: next(times))
        y = opened.sub_mac(layer)(opened.upload(x), Batch(0, len(x), Noise()))
        assert tuple(opened.tuner.best_config.kwargs.values()) == shape
        np.testing.assert_array_equal(opened.download([y])[0], evaluate(layer, x, Noise()))


@pytest.mark.parametrize("backend", TRITON)
@pytest.mark.parametrize("name", [*test_fusion.FUSED, "overlapping pool"])
def test_fusion_never_changes_a_bit(backend, name):
    between = (test_fusion.FUSED | test_fusion.PARTLY_FUSED)[name]
    x = np.random.default_rng(0).standard_normal((3, 9, 7, 7), np.float32)
    for stem in (False, True):
        model = test_fusion.compiled(between, stem, clip=(13, 18))
        np.testing.assert_array_equal(*(Simulator(model, b).run(x) for b in (backend, "reference")))


@pytest.mark.parametrize("backend", TRITON)
def test_vgg3_takes_two_launches_a_layer_and_one_wait_a_batch(backend, demo, monkeypatch):
    simulator, calls = Simulator(capmin_compiler.compile(demo[0]), backend, batch_size=2), Counter()

    def counted(owner, name, as_name, original=None):
        def count(*arguments, **options):
            calls[as_name] += 1
            return original and original(*arguments, **options)

        monkeypatch.setattr(owner, name, count)

    counted(triton_layer, "launch", "launch")
    counted(signs, "launch", "launch")
    counted(TritonBackend, "wait", "wait", TritonBackend.wait)
    for name in ("cpu", "item", "tolist"):
        counted(torch.Tensor, name, "wait", getattr(torch.Tensor, name))
    for name in ("synchronize_inputs", "synchronize_outputs"):
        counted(sessions.onnxruntime.IOBinding, name, "wait")
    run = sessions.onnxruntime.InferenceSession.run_with_iobinding

    def run_without_waiting(session, binding, options):
        assert options.get_run_config_entry("disable_synchronize_execution_providers") == "1"
        run(session, binding, options)

    monkeypatch.setattr(
        sessions.onnxruntime.InferenceSession, "run_with_iobinding", run_without_waiting
    )
    simulator.run(np.zeros((4, 1, 28, 28), np.uint8))
    assert calls == {"launch": 2 * 2 * 3, "wait": 2}


@pytest.mark.parametrize("backend", TRITON)
def test_tensors_of_other_types_pass_from_session_to_session(backend):
    net = Net(dtype=np.float16)
    x = net.input("n", 40)
    y = net.MatMul(net.Sign(x), net.signs(40, 40))
    model = capmin_compiler.compile(
        net.model(net.Where(net.Greater(x, 0.3), net.Reshape(y, net.Shape(x)), net.Neg(x)))
    )
    data = net.normal(3, 40)
    np.testing.assert_array_equal(
        Simulator(model, backend).run(data), Simulator(model, "reference").run(data), strict=True
    )


@pytest.mark.parametrize("backend", TRITON)
def test_auto_takes_triton_when_its_self_check_passes(backend, monkeypatch):
    monkeypatch.setattr(select, "_gpu_is_present", lambda: True)
    assert select.open_backend().name == backend
    monkeypatch.setattr(
        "capmin_compiler.runtime.triton.backend.evaluate", lambda layer, x, noise: x
    )
    with pytest.warns(CapminWarning, match="There is a GPU, but .* disagree with the reference"):
        assert select.open_backend().name == "cpu"


def test_auto_opens_no_gpu_for_a_job_that_the_cpu_finishes_sooner(monkeypatch):
    asked = []
    monkeypatch.setattr(select, "_gpu_is_present", lambda: asked.append(True))
    simulator, data = Simulator(capmin_compiler.compile(small_cnn())), small_cnn_data()
    simulator.evaluate(data)
    assert not asked
    monkeypatch.setattr(select, "_SUB_MACS_PER_CORE_SECOND", 1)
    simulator.evaluate(data)
    assert asked


def test_the_workers_of_a_host_take_its_gpus_in_turn(monkeypatch):
    workers = {f"tcp://{host}:{port}": {"host": host} for host in "ab" for port in (1, 2, 3)}
    ranks = cluster._ranks(SimpleNamespace(scheduler_info=lambda n_workers: {"workers": workers}))
    monkeypatch.setattr(triton_backend, "is_interpreted", lambda: False)
    monkeypatch.setattr(triton_backend, "_triton_device", lambda: torch.device("cuda"))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    taken = [triton_backend._choose_device(None, ranks[address]).index for address in workers]
    assert taken == [0, 1, 0, 0, 1, 0]


def no_cudnn(session, inputs):
    with onnxruntime_errors():
        raise RuntimeError("libcudnn.so.9: cannot open shared object file")


@pytest.mark.parametrize(
    ("providers", "reason"),
    [([], "has no CUDA provider"), (["CUDAExecutionProvider"], "libcudnn.so.9.*built for 12.8")],
)
def test_digital_layers_fall_back_to_the_cpu_with_one_warning(providers, reason, monkeypatch):
    monkeypatch.setattr(sessions.onnxruntime, "get_available_providers", lambda: providers)
    monkeypatch.setattr(
        sessions.SessionFactory, "_on_device", lambda self, model: partial(no_cudnn, self)
    )
    monkeypatch.setattr(torch, "tensor", lambda x, device: x)
    monkeypatch.setattr(torch.version, "cuda", "12.8")
    opener = sessions.SessionFactory(torch.device("cuda", 1), 7)
    with pytest.warns(CapminWarning, match=f"CUDA provider.*{reason}") as caught:
        opened = [opener.open(small_cnn()) for _ in range(2)]
    assert len(caught) == 1
    assert opened[1].output_types == ["tensor(float)"]
    wanted = {"use_tf32": "0", "device_id": "1", "user_compute_stream": "7"}
    assert sessions.cuda_providers(torch.device("cuda", 1), 7)[0][1].items() >= wanted.items()


def test_the_probe_runs_a_conv_and_a_where():
    model, x = parser.parse_model(sessions._PROBE), np.float32([[[[1, -2], [3, -4]]]])
    assert {"Conv", "Where"} <= {node.op_type for node in model.graph.node}
    np.testing.assert_array_equal(
        open_session(model).run(None, {"x": x})[0].ravel(), [2, -2, 6, -4]
    )


@pytest.mark.parametrize(
    "text",
    [
        "CUBLAS_STATUS_ALLOC_FAILED",
        "CUDNN_STATUS_ALLOC_FAILED",
        "CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED",
    ],
)
def test_the_libraries_failed_allocations_count_as_running_out_of_memory(text):
    with pytest.raises(MemoryError), onnxruntime_errors():
        raise RuntimeError(f"failure 3: {text} ; GPU=0 ; file : line 7")


def test_sessions_share_one_arena_and_give_it_back():
    script = """
import numpy as np, psutil
from onnx import parser
from capmin_compiler.ops.standard import open_session, shrink_arena
text = '<ir_version: 8, opset_import: ["": 17]> g (float[n] x) => (float[n] y) { y = Neg(x) }'
sessions, x = [open_session(parser.parse_model(text)) for _ in range(8)], np.ones(2**24, np.float32)
used = lambda: psutil.Process().memory_info().rss / x.nbytes
before = used()
for session in sessions:
    session.run(None, {"x": x})
print(used() - before)
shrink_arena()
print(used() - before)
"""
    done = python("-c", script)
    held, left = map(float, done.stdout.split())
    assert 0.9 < held < 3, done.stderr
    assert left < 0.5


def test_without_a_c_compiler_triton_is_a_clear_error(monkeypatch):
    def fail():
        raise RuntimeError("Failed to find C compiler.")

    driver = SimpleNamespace(active=SimpleNamespace(get_active_torch_device=fail))
    monkeypatch.setattr(triton_backend.triton.runtime, "driver", driver)
    monkeypatch.setattr(triton_backend, "is_interpreted", lambda: False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    with pytest.raises(BackendError, match=r"Failed to find C compiler.*apt-get install gcc"):
        select.open_backend("triton")


def test_the_gpu_extra_admits_no_torch_that_is_built_for_cuda_12():
    extra = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    (needed,) = (Requirement(text) for text in extra["gpu"] if text.startswith("torch"))
    assert "2.10.0" not in needed.specifier


def test_the_doctor_checks_every_back_end_and_says_why_one_fails(cli, monkeypatch):
    monkeypatch.setattr(select, "_triton", lambda *_: 1 / 0)
    found = cli.json("doctor")
    assert found["versions"]["numpy"] == np.__version__
    assert [x["equals_reference"] for x in found["backends"]] == [True, True, None]
    assert found["backends"][2]["remark"] == "division by zero"
    monkeypatch.setattr(CpuBackend, "download", lambda self, tensors: [-y for y in tensors])
    assert cli("doctor") == 1
    assert "DIFFERS" in cli.out


def test_triton_without_a_gpu_is_a_clear_error(cli):
    cli.ok("compile", "model.onnx")
    arguments = [
        "-m",
        "capmin_compiler",
        "run",
        "model.capmin.onnx",
        "--data",
        "data.npz",
        "--backend",
        "triton",
    ]
    done = python(*arguments, cwd=".", env={"TRITON_INTERPRET": None, "CUDA_VISIBLE_DEVICES": ""})
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith("error: The triton back end needs a GPU")


def test_triton_without_its_extra_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(select.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(BackendError, match=r"\[gpu\] extra"):
        select.open_backend("triton")
    monkeypatch.setattr(select.sys, "platform", "win32")
    with pytest.raises(BackendError, match=r"Linux only.*WSL"):
        select.open_backend("triton")
