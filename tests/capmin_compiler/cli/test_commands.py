import json
import os
import pty
import re
import resource
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest
import typer

import capmin_compiler
from capmin_compiler import LoweredModel, Simulator
from capmin_compiler.cli.main import app
from tests.builders import save, small_cnn, small_cnn_data
from tests.conftest import ROOT, python

RUN = ("run", "model.capmin.onnx", "--data", "data.npz")
CAPMINC = ("-m", "capmin_compiler")


def test_compile_needs_nothing_but_a_model(cli):
    out = cli.ok("compile", "model.onnx")
    assert "compile with --data" in cli.err
    assert all(
        words in out for words in ("10.6 pF", "132.9 pF", "28.5 ns", "stem", "model.capmin.onnx")
    )
    found = cli.json("inspect", "model.capmin.onnx")
    rows = [
        (layer["name"], layer["reduction_length"], layer["tiles"], layer["clip"])
        for layer in found["layers"]
    ]
    assert rows == [("conv", 108, 4, [9, 22]), ("fc1", 320, 10, [9, 22]), ("fc2", 96, 3, [9, 22])]
    assert found["hardware"]["sub_macs"] == 20 * 16 * 4 + 96 * 10 + 5 * 3
    assert cli.json("inspect", "model.onnx") == found | {"lowered": False}


def test_compiling_twice_gives_the_same_bytes(cli):
    for name in ("a.onnx", "b.onnx"):
        cli.ok(
            "compile",
            "model.onnx",
            "--data",
            "data.npz",
            "--sigma",
            0.05,
            "--monte-carlo",
            "-o",
            name,
        )
    assert Path("a.onnx").read_bytes() == Path("b.onnx").read_bytes()
    counts = LoweredModel.load("a.onnx").layers[0].readout.p_map * 1000
    np.testing.assert_allclose(counts, np.rint(counts), atol=1e-3)


def test_run_reports_repeats_and_saves_the_first(cli):
    cli.ok("compile", "model.onnx", "--sigma", 0.05)
    arguments = (*RUN, "--repeats", 4, "--seed", 2, "--variation", "chip", "--target-accuracy", 0.6)
    result = cli.json(*arguments, "--output", "y.npy")
    x, y = small_cnn_data()["x_test"], small_cnn_data()["y_test"]
    outputs = [Simulator("model.capmin.onnx").run(x, seed, "chip") for seed in range(2, 6)]
    accuracies = np.array([np.mean(output.argmax(axis=1) == y) for output in outputs])
    np.testing.assert_array_equal(np.load("y.npy"), outputs[0])
    assert result["accuracies"] == accuracies.tolist()
    summary = [
        result[key]
        for key in ("accuracy", "accuracy_std", "accuracy_worst", "share_meeting_target")
    ]
    assert summary == pytest.approx(
        [accuracies.mean(), accuracies.std(ddof=1), accuracies.min(), np.mean(accuracies >= 0.6)]
    )
    assert "over 4 chips, worst" in cli.ok(*arguments)


def test_inspect_shows_one_layer_and_where_accuracy_goes(cli):
    tables = [np.arange(33), np.clip(np.arange(33), 15, 17), np.arange(33)]
    capmin_compiler.compile("model.onnx", mapping=tables).save("model.capmin.onnx")
    found = cli.json("inspect", "model.capmin.onnx", "--data", "data.npz")["attribution"]
    first, second, third = found["layers"]
    assert (
        found["unclipped_accuracy"],
        first["flipped"],
        first["accuracy_alone"],
        third["accuracy_alone"],
    ) == (1, 0, 1, 1)
    assert second["flipped"] > 0
    assert (
        second["accuracy_alone"]
        == found["accuracy"]
        == cli.json(*RUN)["accuracy"]
        == pytest.approx(1 - third["flipped"])
    )
    assert cli.ok("inspect", "model.capmin.onnx", "--layer", "fc1").count("15: 1.000") == 16
    cli.fails("inspect", "model.capmin.onnx", "--layer", "fc", saying="Did you mean 'fc")


def test_dump_passes_saves_the_graph_after_every_pass(cli):
    cli.ok("compile", "model.onnx", "--dump-passes", "passes")
    lowered = [
        "SubMacConv" in {n.op_type for n in onnx.load(path).graph.node}
        for path in sorted(Path("passes").iterdir())
    ]
    assert lowered == sorted(lowered)
    assert (lowered[0], lowered[-1]) == (False, True)


def test_names_stay_text_in_the_terminal(cli):
    save(small_cnn(["\x1b[2Jclear", "[bold]two\nlines", "\u202eevil"]), "model.onnx")
    out = cli.ok("compile", "model.onnx")
    assert all(name in out for name in ("\\x1b[2Jclear", "[bold]two\\nlines", "\\u202eevil"))
    cli.fails("compile", "missing\x1b[2J.onnx", saying="missing\\x1b[2J.onnx")


def test_the_demo_runs_without_torch_and_leaves_its_files(tmp_path):
    script = """
import sys
sys.modules.update(torch=None, triton=None, onnxscript=None, requests=None)
from capmin_compiler.cli.main import main
assert main(["demo"]) == 0
data = "--data=capmin-demo/fashion-mnist.npz"
assert main(["run", "capmin-demo/vgg3.capmin.onnx", data, "--json"]) == 0
assert main(["train", "vgg3", "--data", "capmin-demo/fashion-mnist.npz", "-o", "m.onnx"]) == 1
assert main(["retrain", "capmin-demo/vgg3.capmin.onnx", data, "-o", "m.onnx"]) == 1
"""
    done = python("-c", script, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "first 2,000" in done.stdout
    manual = (ROOT / "docs/commands.md").read_text().split("| design |")[1].split("\n\n")[0]
    rows = [line.strip("| ").replace("**", "").split(" | ") for line in manual.splitlines()[2:]]
    assert rows == [re.split("  +", line) for line in done.stdout.splitlines()[3:10]]
    assert json.loads(done.stdout.splitlines()[-1])["accuracy"] > 0.88
    assert "[train] extra" in done.stderr


def test_the_demo_keeps_a_users_file(cli):
    Path("vgg3.onnx").write_text("mine")
    cli.fails("demo", "--out", ".", saying="is not the demo's")


def test_help_imports_nothing_heavy():
    done = python("-X", "importtime", *CAPMINC, "--help")
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"onnx", "onnxruntime", "llvmlite", "numpy", "torch"}


def test_a_full_disk_leaves_the_earlier_output(cli):
    cli.ok("compile", "model.onnx")
    before = {path: path.read_bytes() for path in Path().iterdir()}

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))

    done = python(
        "-B", *CAPMINC, "compile", "model.onnx", "--levels", 9, cwd=".", preexec_fn=small_disk
    )
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert done.stderr.startswith("error: Cannot write model.capmin.onnx")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_closed_pipe_and_a_full_stdout_end_cleanly(cli):
    cli.ok("compile", "model.onnx", "--data", "data.npz")
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as closed, open("/dev/full", "wb") as full:
        for stdout, lines in ((closed, 0), (full, 1)):
            done = python(
                *CAPMINC,
                "inspect",
                "model.capmin.onnx",
                cwd=".",
                capture_output=False,
                stdout=stdout,
                stderr=subprocess.PIPE,
            )
            assert (done.returncode, done.stderr.count("\n")) == (1, lines), done.stderr


def test_ctrl_c_during_the_progress_bar_leaves_the_earlier_output(cli):
    cli.ok("compile", "model.onnx", "--sigma", 0.05)
    Path("y.npy").write_text("earlier")
    master, terminal = pty.openpty()
    command = [sys.executable, *CAPMINC, *RUN, "--repeats", "1000000", "--output", "y.npy"]
    with (
        subprocess.Popen(
            command,
            stderr=terminal,
            env=os.environ | {"TERM": "xterm"},
            # A suite that was started in the background would pass on that SIGINT is ignored.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process,
        open(master, "rb", 0) as screen,
    ):
        os.close(terminal)
        shown = b""
        try:
            while b"Simulating" not in shown:
                shown += screen.read(4096)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
        assert b"Traceback" not in shown + screen.read(65536)
    assert Path("y.npy").read_text() == "earlier"
    assert not list(Path().glob(".*partial"))


def test_run_does_not_import_the_slow_libraries_of_other_commands(cli):
    cli.ok("compile", "model.onnx")
    command = ["-m", "capmin_compiler", "run", "model.capmin.onnx", "--data", "data.npz"]
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *command], capture_output=True, text=True, check=True
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert imported & {"numpy", "onnx_ir", "networkx", "matplotlib", "torch"} == {"numpy"}


def test_no_flags_help_stops_in_the_middle_of_a_sentence():
    for command in typer.main.get_command(app).commands.values():
        for flag in vars(command.callback)["flags"]:
            assert flag.help.endswith((".", "]")), flag.name


def test_short_help_shows_an_example_and_the_main_flags_and_long_help_all(cli):
    for name, command in typer.main.get_command(app).commands.items():
        short, long = (cli.ok(name, flag) for flag in ("-h", "--help"))
        listed = [re.findall(r"(?m)^  (--[\w-]+|-o, --[\w-]+)", text) for text in (short, long)]
        assert 0 < len(listed[0]) <= 12
        assert len(listed[1]) == sum(one.opts[0].startswith("-") for one in command.params)
        assert ("--help` shows" in short) == (len(listed[0]) < len(listed[1]))
        assert "--calibration" not in long
        examples = re.findall(rf"(?m)^  capminc {name}(.*)", short)
        assert examples
        for example in examples:
            command.make_context(name, shlex.split(example))


def test_the_earlier_names_of_the_design_data_still_work(cli):
    np.savez("other.npz", x=small_cnn_data()["x_train"][:40])
    sweep = ("sweep", "model.onnx", "--data", "data.npz", "--methods", "capmin", "--levels", 9)
    sweep += ("--sigma", 0, "--out", "s")
    new = cli.json(*sweep, "--design-data", "other.npz", "--design-samples", 30)
    assert new["grid"]["calibration_samples"] == 30
    assert cli.json(*sweep, "--calibration", "other.npz", "--calibration-samples", 30) == new
    cli.fails(*sweep, "--design-samples", 30, saying="differs in: data")
    with pytest.raises(capmin_compiler.OptionError, match="earlier name"):
        capmin_compiler.compile("model.onnx", design_samples=5, calibration_samples=5)


def test_a_race_design_is_named_by_its_neuron_and_has_no_baseline(cli):
    race = ("model.onnx", "--data", "data.npz", "--circuit", "sky130-race")
    printed = cli.ok("compile", *race) + cli.ok("sweep", *race, "--out", "s", "--budget", 90)
    assert "Recommended: race neuron" in printed
    assert "exact logic" in printed
    figures = "".join(path.read_text() for path in Path("s/figures").iterdir())
    for text in (printed, figures):
        assert not re.search("(?i)co-design|direct drive|baseline", text)


def test_the_json_keeps_its_released_name_for_capmin_v(cli):
    merged = ("compile", "model.onnx", "--method", "capmin-v", "--levels", 16, "--sigma", 0.05)
    assert "CapMin-V, 16 levels merged to 14" in cli.ok(*merged)
    # Release 2ac4163 gives this.
    assert cli.json(*merged)["method"] == "CapMin-V, k = 16, 2 merges, paper drive, σ = 0.05"
