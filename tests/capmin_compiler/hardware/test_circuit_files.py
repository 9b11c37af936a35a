import pickle
from dataclasses import replace
from pathlib import Path

import pytest

from capmin_compiler import Circuit

TEXT = "# Schaltung für 14 nm\nv0_v = 0.9\nclock_ghz = 1\n"


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("cp1252"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace(" = ", "\u00a0= ").encode(),
        f"[circuit]\n{TEXT.upper()}".encode(),
    ],
)
def test_a_circuit_file_reads_the_same_from_any_editor(tmp_path, content):
    (tmp_path / "c.toml").write_bytes(content)
    assert Circuit.load(tmp_path / "c.toml") == Circuit(v0_v=0.9, clock_ghz=1)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("vth = 0.2", "Did you mean vth_v?"),
        ("capacitence_pf = 3", "Did you mean capacitance_pf?"),
        ("v0_v = 0,8", "decimal point"),
        ('v0_v = "0.8 V"', "plain number"),
        ("v0_v = nan", "plain number"),
        ("clock_ghz = 2e9", "unit"),
        ("vth_v = 0.9", "never reached"),
        ("currents_ua = [0, 1, 2]", "Reverse"),
        ("v0_v = 1\nV0_V = 2", "twice"),
        ("", "sets nothing"),
        ("a = " + "[" * 5000, "not valid TOML"),
    ],
)
def test_a_bad_circuit_file_is_refused(cli, text, words):
    Path("c.toml").write_text(text)
    cli.fails("compile", "model.onnx", "--circuit", "c.toml", saying=["c.toml", words])


def test_a_circuit_keeps_its_positional_arguments_attributes_and_copies():
    circuit = Circuit(0.9, 0.3, 80, 1, None, None, 0.1, neurons=4)
    assert (circuit.vth_v, circuit.parasitic_pf, circuit.spike_times_ns) == (0.3, 0.1, None)
    assert replace(circuit, vth_v=0.2) == circuit.with_keys({"vth_v": 0.2}) != circuit
    assert pickle.loads(pickle.dumps(circuit)) == circuit


def test_measured_currents_must_fit_the_array(cli):
    Path("c.toml").write_text("currents_ua = [200, 100, 0]")
    cli.fails("compile", "model.onnx", "--circuit", "c.toml", saying="needs 33")
    cli.ok("compile", "model.onnx", "--circuit", "c.toml", "--array-size", 2)
