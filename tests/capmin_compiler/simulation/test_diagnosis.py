"""Data that does not fit gives the right accuracy, or a message with the flag that mends it."""

import io
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image

import capmin_compiler
from capmin_compiler import Simulator
from tests.builders import Net, save

RNG = np.random.default_rng(0)
SHAPES = RNG.random((4, 8, 9)) < 0.5
Y = np.arange(120) % 4
X = np.where(SHAPES[Y] ^ (RNG.random((120, 8, 9)) < 0.05), 230, 20).astype(np.uint8)
WORDS = ["north", "east", "south", "west"]
RUN = ("run", "model.capmin.onnx", "--data")


def matcher(middle=0.5, colour=False, head=lambda net, signs, scores: [scores]):
    """Finds which of four shapes an image shows. In colour, it looks at the red channel alone."""
    net = Net()
    x = net.input("n", 3 if colour else 1, 8, 9)
    x = net.Gather(x, np.array([0]), axis=1)
    signs = net.bipolar(net.Sub(net.Flatten(x), float(middle)))
    scores = net.MatMul(signs, np.where(SHAPES, 1.0, -1.0).reshape(4, -1).T)
    model = net.model(*head(net, signs, scores))
    for output in model.graph.output:
        output.ClearField("type")
    return model


def compiled(cli, *options, **changes):
    cli.ok("compile", save(matcher(**changes), "model.onnx"), "--method", "exact", *options)


def folders(
    name=str, picture=Image.fromarray, suffix="png", root="set", classes=range(4), **saving
):
    for number, (x, y) in enumerate(zip(X, Y, strict=True)):
        if y in classes:
            (folder := Path(root, name(y))).mkdir(parents=True, exist_ok=True)
            if suffix == "npy":
                np.save(folder / f"{number}.npy", x)
            else:
                picture(x).save(folder / f"{number}.{suffix}", **saving)
    return root


def npz(**arrays):
    np.savez("set.npz", **arrays)
    return "set.npz"


def npy_pair(x, y):
    for name, array in ((x, X), (y, Y)):
        (path := Path("set", name)).parent.mkdir(parents=True, exist_ok=True)
        np.save(path, array)
    return "set"


def csv(
    header=True, sep=",", line=lambda x, y: [y, *x], encoding="utf-8", before="", name="set.csv"
):
    rows = [line([f"pixel{i}" for i in range(72)], "label")] if header else []
    rows += [line(x.ravel().tolist(), y) for x, y in zip(X, Y, strict=True)]
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(
        before + "".join(sep.join(map(str, row)) + "\n" for row in rows), encoding
    )
    return name.partition("/")[0]


def parquet(column):
    Path("set/data").mkdir(parents=True)
    features = json.dumps({"info": {"features": {"label": {"names": WORDS}}}})
    for shard, rows in enumerate((slice(50), slice(50, None))):
        table = pa.table(
            {"image": list(map(column, X[rows])), "label": Y[rows]},
            metadata={"huggingface": features},
        )
        pq.write_table(table, f"set/data/test-0000{shard}-of-00002.parquet")
    return "set"


def png(x):
    Image.fromarray(x).save(stream := io.BytesIO(), "png")
    return {"bytes": stream.getvalue(), "path": None}


TURNED = Image.Exif()
TURNED[0x0112] = 6
READ = {
    "text labels": lambda: npz(x=X, y=np.array(list("abcd"), "S")[Y]),
    "npy pair": lambda: npy_pair("x_test.npy", "y_test.npy"),
    "npy by split": lambda: npy_pair("test/images.npy", "test/labels.npy"),
    "npy by class": lambda: folders(suffix="npy"),
    "kaggle": csv,
    "kaggle folder": lambda: csv(name="set/digits_test.csv"),
    "spreadsheet": lambda: csv(
        sep=";", line=lambda x, y: [*x, y, ""], encoding="utf-16", before="Mai;;\n;;\n"
    ),
    "decimal commas": lambda: csv(
        sep="\t",
        line=lambda x, y: [y, *(str(v if y == "label" else v / 255).replace(".", ",") for v in x)],
    ),
    "pandas": lambda: csv(line=lambda x, y: ["" if y == "label" else 999, *x, f'"{y}"']),
    "parquet images": lambda: parquet(png),
    "parquet lists": lambda: parquet(np.ndarray.tolist),
    "exif": lambda: folders(
        picture=lambda x: Image.fromarray(np.rot90(x)), suffix="jpg", exif=TURNED, quality=98
    ),
    "float": lambda: folders(picture=lambda x: Image.fromarray(x / np.float32(255)), suffix="tif"),
    "16 bits": lambda: folders(picture=lambda x: Image.fromarray(x * np.uint16(257))),
    "alpha": lambda: folders(picture=lambda x: Image.fromarray(np.dstack([0 * x] * 3 + [x]))),
}


@pytest.mark.parametrize("name", READ)
def test_data_as_people_save_it_is_read(cli, name):
    compiled(cli)
    found = cli.json(*RUN, READ[name]())
    assert (found["accuracy"], found["samples"]) == (1, len(X))
    assert "warning" not in cli.err


MISFITS = {
    "takes 0..255": ({"middle": 127}, lambda: npz(x=X, y=Y), "--input-range 0:255"),
    "takes -1..1": ({"middle": 0}, lambda: npz(x=X, y=Y), "--input-range -1:1"),
    "inverted": ({}, lambda: npz(x=255 - X, y=Y), "--input-range 1:0"),
    "bytes of 0 and 1": ({}, lambda: npz(x=X // 128, y=Y), "--input-range 0:255"),
    "12 bits": (
        {},
        lambda: folders(picture=lambda x: Image.fromarray(x * np.uint16(16))),
        "--input-range",
    ),
    "bgr": ({"colour": True}, lambda: npz(x=np.stack([0 * X, 0 * X, X], 1), y=Y), "--bgr"),
    "words": ({}, lambda: folders(WORDS.__getitem__), "--classes north,east,south,west"),
    "from 9": ({}, lambda: folders(lambda y: str(y + 9)), "--classes 9,10,11,12"),
    "one missing": ({}, lambda: folders(classes=(1, 2, 3)), "--classes 0,1,2,3"),
    "from 1": ({}, lambda: npz(x=X[Y < 3], y=Y[Y < 3] + 1), "--classes 1,2,3,4"),
    "features first": (
        {"head": lambda net, signs, scores: [signs, scores]},
        lambda: npz(x=X, y=Y),
        "--score v",
    ),
}


@pytest.mark.parametrize("name", MISFITS)
def test_the_flag_that_is_named_mends_a_misfit(cli, name):
    model, write, words = MISFITS[name]
    compiled(cli, **model)
    assert cli.json(*RUN, data := write())["accuracy"] < 0.6
    assert "the hardware is not the cause" in cli.err
    remedy = re.search("With (.*) it scores", cli.err)[1]
    assert remedy.startswith(words)
    assert cli.json(*RUN, data, *shlex.split(remedy))["accuracy"] == 1
    compiled(cli, *shlex.split(remedy), **model)
    assert cli.json(*RUN, data)["accuracy"] == 1
    assert "not the cause" not in cli.err


def test_a_design_that_is_merely_bad_is_not_blamed_on_the_data(cli):
    cli.ok("compile", save(matcher(), "model.onnx"), "--clip", "0:1")
    assert (cli.json(*RUN, npz(x=X, y=Y))["accuracy"], cli.err) == (0.25, "")


def test_a_healthy_run_simulates_nothing_more(monkeypatch):
    monkeypatch.delattr("capmin_compiler.simulation.diagnosis.check_fit")
    assert (
        Simulator(capmin_compiler.compile(matcher()))
        .evaluate({"x_train": X[:3], "x_test": X, "y_test": Y})
        .accuracy
        == 1
    )


@pytest.mark.parametrize(
    "command",
    [
        "compile model.onnx --budget 1",
        "sweep model.onnx --out s",
        "retrain model.capmin.onnx -o r.onnx",
    ],
)
def test_a_model_at_chance_is_refused(cli, command):
    compiled(cli, middle=127)
    cli.fails(
        *command.split(), "--data", npz(x=X, y=Y), saying=["At chance", "--input-range 0:255"]
    )


def test_searches_and_inspect_say_what_the_unclipped_model_scores(cli):
    compiled(cli, middle=127)
    cli.ok("inspect", "model.capmin.onnx", "--data", data := npz(x=X, y=Y))
    assert "--input-range 0:255" in cli.err
    out = cli.ok("compile", "model.onnx", "--data", data, "--budget", 5, "--input-range", "0:255")
    assert "against 100.00% for the exact model" in out


def difference(net, scores):
    return net.Sub(*(net.Gather(scores, np.array([i]), axis=1) for i in (1, 0)))


@pytest.mark.parametrize(
    ("head", "labels"),
    [
        (lambda net, _, s: [net.ArgMax(s, axis=1, keepdims=0)], Y),
        (lambda net, _, s: [net.Cast(net.ArgMax(s, axis=1), to=1)], Y),
        (lambda net, _, s: net.TopK(s, np.array([2]), outputs=2), Y),
        (lambda net, _, s: [difference(net, s)], np.where(Y < 2, 2 * Y - 1, 9)),
        (lambda net, _, s: [net.Sigmoid(net.Div(difference(net, s), 50.0))], np.where(Y < 2, Y, 9)),
    ],
)
def test_classes_logits_and_probabilities_are_scored(head, labels):
    model = capmin_compiler.compile(matcher(head=head), method="exact")
    assert Simulator(model).evaluate((X[labels < 9], labels[labels < 9])).accuracy == 1


def test_what_was_inferred_or_left_out_is_said(cli):
    compiled(cli)
    assert cli.json(*RUN, folders("abcd".__getitem__))["classes"] == list("abcd")
    assert "note: The classes are taken in the order a,b,c,d" in cli.err
    Path("classes.txt").write_text("a\r\nb\r\nc\r\nd\r\n", "utf-8-sig")
    assert (cli.json(*RUN, "set", "--classes", "classes.txt")["accuracy"], cli.err) == (1, "")
    cli.fails(*RUN, "set", "--classes", "a,b,c,e", saying="'d' is not among --classes")
    cli.ok(*RUN, folders(root="three", classes=range(3)))
    assert "has 3 classes, and the model 4 outputs" in cli.err
    folders("abcd".__getitem__, root="two/train"), folders("abcD".__getitem__, root="two/test")
    cli.ok(*RUN, "two")
    assert "'D' is not among the training classes. Did you mean 'd'?" in cli.err
    cli.ok(*RUN, npz(x=X[np.argsort(Y)], y=np.sort(Y)), "--limit", 40)
    assert "leaves out the classes 2,3" in cli.err
    assert cli.json(*RUN, npz(x=X, y=0 * Y, direction=Y), "--label", "direction")["accuracy"] == 1
    assert "the arrays ['y'] are ignored" in cli.err
    np.savez("four.npz", X, Y, X, Y)
    cli.fails(*RUN, "four.npz", saying="x_train, y_train, x_test and y_test")
    cli.fails(*RUN, csv(header=False), saying="name it with --label")
    assert cli.json(*RUN, "set.csv", "--label", 1)["accuracy"] == 1
    for name, words in (("set.pt", "torch.load"), ("set.h5", "h5py")):
        Path(name).touch()
        cli.fails(*RUN, name, saying=words)
