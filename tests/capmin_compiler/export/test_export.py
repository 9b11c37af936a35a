import json
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import capmin_compiler
from capmin_compiler import Accelerator, Simulator, export_design
from tests.builders import Net, random_readout, random_window, small_cnn, small_cnn_data
from tests.conftest import needs_program
from tests.passes.test_bit_planes import mixed_network

needs_icarus = needs_program("iverilog")
X = small_cnn_data()["x_test"]


def simulate(folder):
    command = "iverilog -g2012 -o sim *.v && vvp sim"
    return subprocess.run(
        command, shell=True, cwd=folder, capture_output=True, text=True, check=False
    )


def assert_passes(folder):
    done = simulate(folder)
    assert (done.returncode, done.stdout.splitlines()[-1:], done.stderr) == (0, ["PASSED"], ""), (
        done.stdout
    )


def words(path):
    return [int(line, 16) for line in path.read_text().split()]


def random_design(seed):
    """A random convolution or matrix product, thresholds and perhaps a pool, and a last layer."""
    net = Net(seed=seed)
    rng = net.rng
    rank = seed % 3
    window, groups = random_window(rng, rank), int(rng.choice([1, 2, 3])) if rank else 1
    inputs, channels = (groups * int(rng.integers(2, 7)) for _ in range(2))
    shape = (inputs if rank else 8 * inputs, *[8] * rank)
    x = net.Sign(net.Round(net.input("n", *shape)))
    weights = rng.choice(
        [-1.0, 1.0, 0.0][: 2 + seed % 2], (channels, shape[0] // groups, *window.kernel_shape)
    )
    if rank:
        sizes = {
            "strides": window.strides,
            "dilations": window.dilations,
            "auto_pad": window.auto_pad,
        }
        sizes |= {"pads": window.pads} if window.auto_pad == "NOTSET" else {}
        y = net.Conv(x, weights, net.normal(channels), group=groups, **sizes)
        size = window.on(shape[1:]).output[2 - rank :]
    else:
        y, size = net.Gemm(x, weights, transB=1), ()
    y = net.norm(y, channels)
    if rank and rng.random() < 0.7 and min(size) > 1:
        y = net.MaxPool(
            y, kernel_shape=[2] * rank, strides=[2] * rank, pads=[1] * rank + [0] * rank
        )
        size = [(side + 1) // 2 for side in size]
    y = net.Mul(y, net.signs(channels, *[1] * rank))
    y = (
        net.Sub(net.Cast(net.Greater(y, 0.5), to=1), net.Cast(net.Less(y, -0.5), to=1))
        if seed % 5 == 4
        else net.Sign(y)
    )
    model = net.model(
        net.MatMul(net.Flatten(y), 0.37 * net.signs(channels * int(np.prod(size)), 3))
    )
    cells = int(rng.choice([5, 8, 32, 70]))
    lowered = capmin_compiler.compile(
        model,
        array_size=cells,
        mapping=random_readout(rng, cells, rng.choice(["clip", "fractional", "banded"])),
        alternate=bool(rng.integers(2)),
        parity=bool(rng.integers(4)),
        accelerator=[None, "resident", Accelerator(4, 2), Accelerator(3, 3)][rng.integers(4)],
    )
    layers = [replace(x, order=rng.permutation(x.reduction_length)) for x in lowered.layers]
    return lowered.with_layers(layers), net.normal(3, *shape).astype("f4")


@needs_icarus
@pytest.mark.parametrize("seed", range(18))
def test_random_layers_pass_in_icarus(seed, tmp_path):
    found = export_design(*random_design(seed), tmp_path / "out", tiles=seed % 2 == 0)
    assert [layer["thresholded"] for layer in found.manifest["layers"]] == [seed % 5 != 4, False]
    assert_passes(found.folder)


@needs_icarus
@pytest.mark.parametrize(
    "options",
    [{"circuit": "sky130-race", "accelerator": "streaming"}, {"sigma": 0.05}],
    ids=["race", "threshold"],
)
def test_both_neurons_pass_and_run_gives_the_golden_outputs(options, cli):
    capmin_compiler.compile(small_cnn(), data="data.npz", **options).save("design.onnx")
    assert "not RTL" in cli.ok("export", "design.onnx", "--data", "data.npz", "-o", "out")
    assert_passes("out")
    for seed in (0, 1):
        flags = ("--limit", 4, "--seed", seed, "--output", "y.npy")
        cli.ok("run", "out/golden.onnx", "--data", "data.npz", *flags)
        np.testing.assert_array_equal(np.load("y.npy"), np.load("out/golden-outputs.npy"))
    assert words(Path("out/layer00_conv.outputs.hex")) == words(Path("out/layer01_fc1.inputs.hex"))


def test_a_race_neuron_reads_a_tie_as_its_lower_value(tmp_path):
    design = capmin_compiler.compile(small_cnn(), data=X, circuit="sky130-race")
    table = words(export_design(design, X, tmp_path / "out").folder / "layer00_conv.table.hex")
    low, high = design.layers[0].readout.fixed_values
    assert table == [low] * 33 + [high] * 32


@needs_icarus
def test_bit_planes_pass_and_share_their_weight_images(tmp_path):
    design = capmin_compiler.compile(mixed_network(3, 3), bit_serial=True, accelerator="streaming")
    found = export_design(design, np.random.default_rng(0).normal(size=(2, 20)), tmp_path / "out")
    assert len(found.manifest["layers"]) == 1 + 9
    assert len(list(found.folder.glob("*weights*.hex"))) == 1 + 3
    assert_passes(found.folder)


@needs_icarus
@pytest.mark.parametrize(
    ("kind", "line", "change"),
    [
        ("conv.weights", 2, lambda word: word ^ 1),
        ("conv.rows", 4, lambda word: word + 9),
        ("conv.table", 32, lambda word: word + 1),
        ("conv.thresholds", 3, lambda word: -word % 2**32),
        ("conv.thresholds", 5, lambda word: 2**31 - 1),
        ("fc2.scales", 0, lambda word: word + 1),
        ("fc1.outputs", 0, lambda word: word ^ 2),
        ("fc1.weights", None, None),
        ("fc1.sums", None, None),
        ("conv.table", None, None),
    ],
)
def test_a_changed_or_missing_word_fails(kind, line, change, tmp_path):
    folder = export_design(capmin_compiler.compile(small_cnn()), X, tmp_path / "out").folder
    (path,) = folder.glob(f"*{kind}.hex")
    found = words(path)
    if change:
        found[line] = change(found[line])
    path.write_text("".join(f"{word:x}\n" for word in (found if change else found[:-1])))
    done = simulate(folder)
    assert done.returncode == 1
    assert "FAILED" in done.stdout


def test_the_weight_image_is_what_the_array_holds(tmp_path):
    net = Net()
    weights = np.array([[1, 1, -1, 0, 1, -1, 1, 1, 1], [-1] * 9, [1] * 9], float)
    model = net.model(net.Gemm(net.Sign(net.input("n", 9)), weights, transB=1, name="w"))
    chip = Accelerator(columns=2, stack=2)
    design = capmin_compiler.compile(model, array_size=4, alternate=True, accelerator=chip)
    folder = export_design(design, np.ones((1, 9), "f4"), tmp_path / "out").folder
    # The second tile is negated, and the second row pass starts in slot 1.
    assert (folder / "layer00_w.weights.hex").read_text().split() == [
        *("73", "f2", "f0", "ff", "00", "11", "00", "10"),
        *("ff", "f0", "00", "00", "00", "11", "00", "00"),
    ]


@needs_icarus
def test_names_stay_text_and_the_manifest_describes_every_file(tmp_path):
    names = ['../"); $system("x', "a\nb*/ é", "a b é"]
    found = export_design(
        capmin_compiler.compile(small_cnn(names)), X, tmp_path / "out", tiles=True
    )
    manifest = json.loads((found.folder / "manifest.json").read_text())
    assert [layer["name"] for layer in manifest["layers"]] == names
    assert sorted(tmp_path.rglob("*")) == sorted([found.folder, *found.files])
    for name, entry in manifest["files"].items():
        if name.endswith(".hex"):
            lines = (found.folder / name).read_text().split()
            assert len(lines) == np.prod(entry["shape"])
            assert {len(line) for line in lines} == {-(-entry["word_bits"] // 4)}
    assert_passes(found.folder)


def test_the_command_says_which_chip_and_how_many_samples_it_exported(cli):
    cli.ok("compile", "model.onnx")
    export = ("export", "model.capmin.onnx", "--data", "data.npz", "-o", "out")
    said = cli.ok(*export, "--limit", 1)
    assert "has no accelerator" in said
    assert "for 1 sample." in said
    said = cli.ok(*export, "--accelerator", "streaming")
    assert "a streaming chip of 64 columns of 18 arrays" in said
    assert "for 4 samples." in said


def test_only_an_earlier_export_is_replaced_and_a_failure_leaves_it_whole(cli, monkeypatch):
    cli.ok("compile", "model.onnx")
    export = ("export", "model.capmin.onnx", "--data", "data.npz", "-o")
    cli.ok(*export, "out", "--tiles")
    assert cli.json(*export, "out", "--limit", 2)["samples"] == 2
    assert not list(Path("out").glob("*levels*"))
    cli.fails(*export, ".", saying="replaces its whole folder")
    cli.fails(*export, "data.npz", saying="is a file")
    cli.fails("export", "out/golden.onnx", *export[2:], "out", saying="replaces its whole folder")
    cli.fails("export", "model.onnx", *export[2:], "new", saying="not been compiled")

    def full_disk(instances):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("capmin_compiler.export.folder.testbench", full_disk)
        cli.fails(*export, "out", saying="No space left")


@needs_icarus
@pytest.mark.parametrize("name", ["my_design.v", "sim/bench.sv", "testbench.v"])
@pytest.mark.parametrize("out", ["out", "new/../out"])
def test_no_file_of_the_users_is_replaced(name, out, tmp_path):
    design = capmin_compiler.compile(mixed_network())
    x = np.ones((1, 20), "f4")
    folder = export_design(design, x, tmp_path / "out").folder
    assert_passes(folder)
    export_design(design, x, folder)
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_text("mine")
    with pytest.raises(capmin_compiler.CapminError, match=f"holds {name.split('/')[0]}"):
        export_design(design, x, tmp_path / out)
    assert (folder / name).read_text() == "mine"


@needs_icarus
def test_a_layer_before_a_digital_one_gets_thresholds(tmp_path):
    design = capmin_compiler.compile(small_cnn(), exclude=["fc2"])
    found = export_design(design, X, tmp_path / "out")
    assert [layer["thresholded"] for layer in found.manifest["layers"]] == [True, True]
    assert_passes(found.folder)


def test_without_variation_the_golden_model_is_the_design(tmp_path):
    design = capmin_compiler.compile(small_cnn(), levels=8)
    folder = export_design(design, X, tmp_path / "out").folder
    np.testing.assert_array_equal(
        np.load(folder / "golden-outputs.npy"), Simulator(design).run(X[:4])
    )
