"""What is particular to the Triton back end. Its arithmetic is in test_conformance."""

import numpy as np
import pytest
import torch

import capmin_compiler
from capmin_compiler import BackendError, CapminWarning, Simulator
from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.submac import evaluate
from capmin_compiler.runtime import select
from capmin_compiler.runtime.backend import Batch
from tests.builders import Net, random_case, random_readout, small_cnn
from tests.conftest import TRITON, python


@pytest.mark.parametrize("target", ["sm_80", "sm_90", "gfx942"])
def test_every_kernel_variant_compiles_without_spills(target):
    done = python("-m", "tests.runtime.compile_for_gpu", target, env={"TRITON_INTERPRET": None})
    assert done.returncode == 0, done.stderr
    assert done.stdout.strip().endswith("variants compiled")


@pytest.mark.parametrize("backend", TRITON)
def test_every_shape_that_the_autotuner_tries_equals_the_reference(backend):
    from capmin_compiler.runtime.triton.layer import TILE_SHAPES, TritonLayer, autotuned

    rng = np.random.default_rng(2)
    layer, x = random_case(rng, random_readout(rng, 32, "banded"), 40, 3)
    opened = select.open_backend(backend)
    for favourite, shape in enumerate(TILE_SHAPES):
        times = iter([float(index != favourite)] * 3 for index in range(len(TILE_SHAPES)))
        tuner = autotuned(lambda call, quantiles, times=times: next(times))
        y = TritonLayer(layer, opened.device, tuner)(opened.upload(x), Batch(0, len(x), Noise()))
        assert tuple(tuner.best_config.kwargs.values()) == shape
        np.testing.assert_array_equal(opened.download(y), evaluate(layer, x, Noise()))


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


def test_without_the_cuda_provider_digital_layers_run_on_the_cpu_with_one_warning(monkeypatch):
    from capmin_compiler.runtime.triton import sessions

    monkeypatch.setattr(
        sessions.onnxruntime, "get_available_providers", lambda: ["CPUExecutionProvider"]
    )
    opener = sessions.Sessions(torch.device("cuda", 1))
    with pytest.warns(CapminWarning, match="CUDA provider") as caught:
        opened = [opener.open(small_cnn()) for _ in range(2)]
    assert len(caught) == 1
    assert opened[1].output_types == ["tensor(float)"]
    assert sessions.cuda_providers(torch.device("cuda", 1))[0][1].items() >= {
        ("use_tf32", "0"),
        ("device_id", "1"),
    }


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
