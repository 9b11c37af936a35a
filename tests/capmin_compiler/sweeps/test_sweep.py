import csv
import json
import shlex
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster

import capmin_compiler
from capmin_compiler import Simulator
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.sweeps.grid import Grid
from tests.builders import save, small_cnn, small_cnn_data

pytestmark = pytest.mark.usefixtures("one_figure")

GRID = ("--merges", "2", "--charge-cycles", "6.5", "--offset-sigma", "0.02", "--repeats", "2")
WITHOUT_LEVELS = ("sweep", "model.onnx", "--data", "data.npz", *GRID)
SWEEP = (*WITHOUT_LEVELS, "--levels", "14:11")


def tune(folder):
    return {
        path: path.stat().st_mtime_ns
        for path in Path(folder).glob("points/*.json")
        if "calibration" not in path.name
    }


def started(stack, *arguments, **options):
    process = stack.enter_context(subprocess.Popen([sys.executable, "-m", *arguments], **options))
    stack.callback(process.kill)
    return process


def wait_for_points(folder, process):
    deadline = time.monotonic() + 300
    while len(tune(folder)) < 2:
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_the_default_grid_is_the_papers():
    methods = [point.method for point in Grid.from_keywords({}).points(ThresholdCircuit())]
    for sigma in (0, 0.05):
        levels = [x.levels for x in methods if (x.name, x.sigma) == ("capmin", sigma)]
        assert levels == list(range(32, 4, -1))
    assert [x.levels - x.merges for x in methods if x.name == "capmin-v"] == list(range(15, 4, -1))


def test_every_point_equals_compile_and_run(cli):
    cli.ok(
        *WITHOUT_LEVELS,
        "--out",
        "s",
        "--levels",
        "12",
        "--array-size",
        "16,32",
        "--drive",
        "paper,offset",
        "--figures",
        "pdf",
    )
    points = json.loads(Path("s/results.json").read_text())["points"]
    with open("s/results.csv") as stream:
        assert [float(row["accuracy"]) for row in csv.DictReader(stream)] == [
            point["accuracy"] for point in points
        ]
    assert len(points) == 2 * (1 + 2 * 3 + 3)
    for point in points[10:]:
        keys = {
            "capmin": ["levels"],
            "capmin-v": ["levels", "merges"],
            "codesign": ["charge_cycles"],
            "exact": [],
        }
        options = {
            key: point[key]
            for key in (
                "method",
                "array_size",
                "drive",
                "sigma",
                "offset_sigma",
                *keys[point["method"]],
            )
        }
        model = capmin_compiler.compile("model.onnx", data="data.npz", **options)
        assert (
            list(Simulator(model).evaluate("data.npz", repeats=point["repeats"]).accuracies)
            == point["accuracies"]
        )
        assert model.costs.capacitance_pf == point["capacitance_pf"]
    figures = [path.read_bytes() for path in Path("s/figures").iterdir()]
    assert len(figures) == 1
    assert all(b"/FontFile2" in pdf and b"/Type3" not in pdf for pdf in figures)


def test_a_killed_sweep_resumes_and_a_cluster_that_loses_a_worker_agrees(cli):
    cli.ok(*SWEEP, "--out", "whole")
    expected = Path("whole/results.json").read_text()

    with ExitStack() as stack:
        wait_for_points(
            "killed",
            started(stack, "capmin_compiler", *SWEEP, "--out", "killed", "--batch-size", "2"),
        )
    before = tune("killed")
    assert len(before) < len(tune("whole"))
    cli.ok(*SWEEP, "--out", "killed")
    assert before.items() <= tune("killed").items()
    assert Path("killed/results.json").read_text() == expected

    Path("elsewhere").mkdir()
    with ExitStack() as stack:
        cluster = stack.enter_context(
            LocalCluster(
                n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=50
            )
        )
        worker = (
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--host",
            "127.0.0.1",
            "--nthreads",
            "1",
            "--no-nanny",
            "--no-dashboard",
        )
        workers = [started(stack, *worker, cwd="elsewhere") for _ in range(2)]
        cluster.wait_for_workers(2, timeout=120)
        sweep = started(
            stack,
            "capmin_compiler",
            *SWEEP,
            "--out",
            "dask",
            "--batch-size",
            "2",
            "--scheduler",
            cluster.scheduler_address,
        )
        wait_for_points("dask", sweep)
        workers[0].kill()
        assert len(tune("dask")) < len(tune("whole"))
        assert sweep.wait(300) == 0
    assert Path("dask/results.json").read_text() == expected


def test_a_sweep_refuses_to_mix_results(cli):
    small = (*WITHOUT_LEVELS, "--out", "s", "--methods", "capmin", "--levels", "8", "--sigma", "0")
    cli.ok(*small)
    cli.fails(*small, "--seed", 1, saying="differs in: seed")
    cli.fails(*small, "--std", 2, saying="differs in: preprocessing")
    np.savez("other.npz", **small_cnn_data() | {"y_test": small_cnn_data()["y_test"][::-1]})
    cli.fails(*small[:3], "other.npz", *small[4:], saying="differs in: data")
    save(small_cnn(batch=1), "model.onnx")
    cli.fails(*small, saying="differs in: model")
    Path("s/study.json").unlink()
    cli.fails(*small, saying="of something else")


def test_pooling_gives_each_model_an_equal_say(cli):
    other = capmin_compiler.compile("model.onnx", data="data.npz", pool=None).to_onnx()
    entry = next(p for p in other.metadata_props if p.key == "capmin.design")
    design = json.loads(entry.value)
    for layer in design["layers"]:
        layer["histogram"] = [0.5 * (level in (3, 4)) for level in range(33)]
    entry.value = json.dumps(design)
    save(other, "other.onnx")
    grid = {"methods": "capmin", "levels": 2, "sigma": 0, "budget": 100}
    capmin_compiler.sweep("model.onnx", "data.npz", "s", pool=["other.onnx"], **grid)
    results = json.loads(Path("s/results.json").read_text())
    assert results["points"][1]["clips"] == [[3, 4]] * 3

    pooled = ("compile", "model.onnx", "--pool", "other.onnx")
    built = cli.json(*pooled, "--data", "data.npz", "--levels", 2)
    assert [layer["clip"] for layer in built["layers"]] == [[3, 4]] * 3
    cli.fails(*pooled, saying="Give --data")
    cli.fails(*pooled, "--data", "data.npz", "--budget", 1, saying="no --budget")
    cli.fails(*pooled, "--data", "data.npz", "--array-size", 16, saying="--array-size 16")
    cli.fails(*pooled, "--data", "data.npz", "-o", "other.onnx", saying="other.onnx")


def test_the_command_of_a_pooled_recommendation_builds_that_design(cli):
    cli.ok("compile", "model.onnx", "--data", "data.npz", "-o", "other.onnx")
    grid = ("--methods", "capmin", "--levels", 12, "--sigma", 0, "--budget", 50, "--out", "s")
    found = cli.json("sweep", "model.onnx", "--data", "data.npz", "--pool", "other.onnx", *grid)
    _, *arguments = shlex.split(found["recommended"]["command"])
    assert arguments[-2:] == ["--pool", "other.onnx"]
    assert [x["clip"] for x in cli.json(*arguments)["layers"]] == found["points"][1]["clips"]


def test_a_sweep_without_labels_compares_with_the_exact_model(cli):
    np.save("x.npy", small_cnn_data()["x_test"])
    grid = ("--methods", "capmin", "--levels", 4, "--sigma", 0, "--out", "s")
    exact, clipped = cli.json("sweep", "model.onnx", "--data", "x.npy", *grid)["points"]
    assert exact["accuracy"] == 1 > clipped["accuracy"]
    with pytest.raises(capmin_compiler.OptionError, match="Did you mean 'sigma'"):
        capmin_compiler.sweep("model.onnx", "data.npz", "s", sigmas=[0])


def test_a_sweep_grows_and_keeps_its_points(cli):
    small = (*WITHOUT_LEVELS, "--out", "s", "--methods", "capmin", "--sigma", "0")
    cli.ok(*small, "--levels", "8,9")
    before = tune("s")
    points = cli.json(*small, "--levels", "10")["points"]
    assert [point["levels"] for point in points[1:]] == [8, 9, 10]
    assert before.items() < tune("s").items()


def test_the_recommended_command_builds_the_recommended_design(cli):
    grid = ("--methods", "capmin", "--levels", "2,20,28", "--drive", "paper,direct", "--sigma", 0)
    found = cli.json(*WITHOUT_LEVELS, "--out", "s", *grid, "--budget", 10, "--exclude", "fc2")
    best = found["points"][found["recommended"]["point"]]
    assert (best["levels"], best["drive"]) == (20, "direct")
    built = cli.json(*shlex.split(found["recommended"]["command"])[1:])
    assert built["hardware"]["supply_energy_pj"] == best["supply_energy_pj"]
    assert cli.json("run", built["output"], "--data", "data.npz")["accuracy"] == best["accuracy"]
