"""Bad input gets one clear error, exit code 1 and no partial output."""

import json
import os
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from onnx import helper, numpy_helper

import capmin_compiler
from capmin_compiler import OptionError
from tests.builders import Net, save, small_cnn


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "not an ONNX model"),
        (b"hello, world\n", "not an ONNX model"),
        (small_cnn().SerializeToString()[:5000], "cut short"),
        (b"\x1c\0\0\0TFL3" + bytes(20), "tf2onnx.convert --tflite"),
        (b"\x89HDF\r\n\x1a\n", "from_keras"),
        (b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
    ],
    ids=["empty", "text", "truncated", "tflite", "keras", "lfs"],
)
@pytest.mark.parametrize(
    "command", [["compile"], ["inspect"], ["run", "--data", "data.npz"]], ids=lambda words: words[0]
)
def test_a_file_that_is_not_onnx(cli, command, content, words):
    Path("bad.onnx").write_bytes(content)
    cli.fails(*command, "bad.onnx", saying=["bad.onnx", words])


@pytest.mark.parametrize("zipped", [True, False])
def test_a_pytorch_checkpoint_is_told_how_to_export(cli, zipped):
    torch.save({"w": torch.ones(2)}, "net.pt", _use_new_zipfile_serialization=zipped)
    cli.fails("compile", "net.pt", saying=["net.pt", "torch.onnx.export"])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("compile missing.onnx", "missing.onnx: No such file"),
        ("compile . -o x.onnx", "Is a directory"),
        ("compile model.capmin.onnx", "already lowered"),
        ("run model.onnx --data data.npz", "not been compiled"),
        ("compile model.onnx -o model.onnx", "is also an input"),
        ("compile model.onnx -o .", "is a folder"),
        ("compile model.onnx -o data.npz/x.onnx", "Cannot write"),
        ("run model.capmin.onnx --data data.npz -o data.npz", "is also an input"),
        ("inspect model.onnx --html model.onnx", "is also an input"),
        ("run model.capmin.onnx --data fashion-mist", "Did you mean fashion-mnist?"),
        ("run model.capmin.onnx --data model.onnx", "not a known kind of data"),
        ("run model.capmin.onnx --data .", "holds no data set"),
        ("train vgg4 --data data.npz -o x.onnx", "Choose vgg3"),
        ("sweep model.onnx --data data.npz --out s --levels 99", "--levels must be"),
        ("sweep model.onnx --data data.npz --out s --sigma 0,x", "--sigma must be numbers"),
        *(
            (f"compile model.onnx {options}", words)
            for options, words in [
                ("--array-size 1", "from 2 to 1024"),
                ("--array-size 1025", "from 2 to 1024"),
                ("--levels 34", "from 2 to 33"),
                ("--clip 22:9", "LO < HI"),
                ("--clip 9:33", "LO < HI <= 32"),
                ("--clip 9-22", "such as 9:22"),
                ("--clip 9:22 --levels 3", "Give one of them"),
                ("--sigma -0.1", "from 0 to 1"),
                ("--sigma 5", "0.05 means 5%"),
                ("--sigma nan", "finite"),
                ("--method capmn", "one of capmin, "),
                ("--drive up", "one of paper, "),
                ("--merges 2", "does not apply"),
                ("--method capmin-v", "Add --sigma"),
                ("--method capmin-v --sigma 0.05 --merges 13", "fewer than 2"),
                ("--offset-sigma 0.1", "needs an offset source"),
                ("--budget 1", "Add --data"),
                ("--method codesign --data data.npz --drive paper", "Leave out --drive"),
                ("--mapping t.csv --sigma 0.1", "would have no effect"),
                ("--mapping t.csv", "Cannot read t.csv"),
                ("--exclude conv1", "Did you mean 'conv'?"),
                ("--exclude conv --exclude fc1 --exclude fc2", "Nothing can be lowered"),
                ("--mean 1,2", "one for each channel"),
                ("--std 0", "above 0"),
            ]
        ),
        *(
            (f"run model.capmin.onnx --data data.npz {option} {value}", option)
            for option, value in [
                ("--backend", "gpu"),
                ("--variation", "die"),
                ("--target-accuracy", 88),
                ("--seed", -1),
                *((option, 0) for option in ("--repeats", "--threads", "--batch-size", "--limit")),
            ]
        ),
    ],
)
def test_a_bad_command(cli, line, words):
    capmin_compiler.compile("model.onnx").save("model.capmin.onnx")
    cli.fails(*line.split(), saying=words)


def test_a_misspelt_setting_gets_a_suggestion(cli):
    assert cli("compile", "model.onnx", "--level", 3) == 2
    assert "--levels" in cli.err
    with pytest.raises(OptionError, match="Did you mean 'array_size'"):
        capmin_compiler.compile("model.onnx", arraysize=16)


def test_external_data_must_be_whole_and_inside_the_folder(cli):
    Path("inner").mkdir()
    save(small_cnn(), "inner/m.onnx", save_as_external_data=True, location="w.bin")
    cli.fails("compile", "inner/m.onnx", "-o", "inner/w.bin", saying="is also an input")
    Path("inner/w.bin").rename("w.bin")
    cli.fails("compile", "inner/m.onnx", saying=["inner/m.onnx", "'w.bin' is missing"])
    Path("inner/w.bin").write_bytes(b"short")
    cli.fails("compile", "inner/m.onnx", saying="cut short")
    os.symlink("../w.bin", "inner/link.bin")
    model = onnx.load("inner/m.onnx", load_external_data=False)
    for location in ("../w.bin", str(Path("w.bin").resolve()), "link.bin"):
        for tensor in model.graph.initializer:
            for entry in tensor.external_data[:1]:
                entry.value = location
        Path("inner/m.onnx").write_bytes(model.SerializeToString())
        cli.fails("compile", "inner/m.onnx", saying="outside the model's folder")


def nested(net, x):
    node = helper.make_node("Identity", [x], ["out"])
    for _ in range(20):
        graph = helper.make_graph([node], "g", [], [helper.make_empty_tensor_value_info("out")])
        node = helper.make_node("SequenceMap", [x], ["out"], body=graph)
    net.nodes.append(node)
    return "out"


def endless(net, x):
    ports = [
        helper.make_tensor_value_info(n, t, s)
        for n, t, s in (("i", 7, []), ("go", 9, []), ("v", 1, None))
    ]
    steps = [helper.make_node("Identity", [port.name], [f"{port.name}2"]) for port in ports[1:]]
    results = [helper.make_tensor_value_info(f"{n}2", t, None) for n, t in (("go", 9), ("v", 1))]
    return net.Loop(2**60, np.array(True), x, body=helper.make_graph(steps, "body", ports, results))


def huge_constant(net, x):
    net.constants.append(onnx.TensorProto(name="huge", data_type=1, dims=[2**20, 2**20]))
    return net.Add(x, "huge")


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda n, x: n.Mystery(x, name="odd"), "Node 'odd' uses the unknown op 'Mystery'"),
        (
            lambda n, x: n.PyOp(x, domain="com.example"),
            "unknown op 'PyOp' of the domain 'com.example'",
        ),
        (lambda n, x: n.Conv(x, domain="com.microsoft.nchwc"), "ORT_ENABLE_EXTENDED"),
        (lambda n, x: n.MatMul(x, n.signs(5, 5)), "onnxruntime cannot run"),
        (lambda n, x: n.Add(x, "nowhere"), "model.onnx"),
        (
            lambda n, x: n.Add(x, n.ReduceSum(n.ConstantOfShape([2**20, 2**20]))),
            "expands constants past the limit",
        ),
        (lambda n, x: n.Tile(x, [1, 2**40]), "past the limit"),
        (huge_constant, "past the limit"),
        (nested, "nest past the limit"),
        (endless, "Loop that does not end"),
    ],
)
def test_a_graph_that_cannot_be_compiled(cli, monkeypatch, build, words):
    monkeypatch.setattr("capmin_compiler.passes.analysis.probe_runs.MAX_TRIAL_SECONDS", 1)
    net = Net()
    save(
        net.model(build(net, net.MatMul(net.Sign(net.input(1, 4)), net.signs(4, 4)))), "model.onnx"
    )
    cli.fails("compile", "model.onnx", saying=["model.onnx", words])


def test_functions_that_multiply_and_oversized_files_are_refused(cli):
    net = Net()
    model = net.model(net.F0(net.input(1, 4), domain="local"))
    for depth in range(12):
        calls = [
            helper.make_node(f"F{depth + 1}", [f"a{i}"], [f"a{i + 1}"], domain="local")
            for i in range(10)
        ]
        model.functions.append(
            helper.make_function("local", f"F{depth}", ["a0"], ["a10"], calls, model.opset_import)
        )
    save(model, "model.onnx")
    cli.fails("compile", "model.onnx", saying="100,000 nodes")
    os.truncate("model.onnx", 2**31)
    cli.fails("compile", "model.onnx", saying="2 GiB")


def set_attribute(name, value):
    def damage(model, node):
        next(a for a in node.attribute if a.name == name).CopyFrom(
            helper.make_attribute(name, value)
        )

    return damage


def set_input(index, array):
    def damage(model, node):
        name = node.input[index]
        next(t for t in model.graph.initializer if t.name == name).CopyFrom(
            numpy_helper.from_array(array, name)
        )

    return damage


def set_property(key, value):
    return lambda model, node: setattr(
        next(p for p in model.metadata_props if p.key == key), "value", value
    )


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (set_attribute("array_size", 64), "array_size or clip disagrees"),
        (set_attribute("clip", [0, 5]), "array_size or clip disagrees"),
        (set_attribute("reduction_length", 10**6), "disagree with a reduction length"),
        (set_attribute("reduction_length", 107), "disagree"),
        (
            set_attribute("p_map", numpy_helper.from_array(np.full((33, 14), 0.1, np.float32))),
            "row 0 must hold probabilities that sum to 1",
        ),
        (set_attribute("values", [1e9] * 14), "finite and within"),
        (set_attribute("values", [1.0]), "one column for each"),
        (set_attribute("strides", [0, 1]), "window"),
        (set_attribute("pads", [-1] * 4), "window"),
        (set_attribute("group", 3), "groups disagree"),
        (set_attribute("group", 2), "takes 24 channels"),
        (set_attribute("layer", 7), "metadata disagree"),
        (set_attribute("parity", "yes"), "wrong type"),
        (set_input(1, np.zeros((20, 2), np.uint8)), "disagree with a reduction length"),
        (set_input(3, np.full(108, 10**6, np.int32)), "not a permutation"),
        (set_input(4, np.ones(3, np.float32)), "disagree"),
        (lambda model, node: model.graph.node.append(model.graph.node[0]), "out of order"),
        (lambda model, node: model.graph.initializer[0].dims.append(3), "graph is damaged"),
        (
            lambda model, node: model.graph.node[2].attribute[0].ClearField("type"),
            "graph is damaged",
        ),
        (set_property("capmin.format_version", "5"), "Upgrade capminc"),
        (
            set_property("capmin.design", json.dumps({"layers": 3})),
            "metadata capmin.design is damaged",
        ),
    ],
)
def test_a_damaged_lowered_file_is_refused(cli, damage, words):
    model = capmin_compiler.compile("model.onnx").to_onnx()
    damage(model, next(node for node in model.graph.node if node.op_type == "SubMacConv"))
    save(model, "damaged.onnx")
    cli.fails("run", "damaged.onnx", "--data", "data.npz", saying=["damaged.onnx", words])
