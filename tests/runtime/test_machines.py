"""Kernels for other CPUs than this one, and the cache that several CPUs may share."""

import subprocess
from pathlib import Path

import numpy as np
import pytest

from capmin_compiler.runtime.cpu import jit, machine
from capmin_compiler.runtime.cpu.elementwise.kernel import ElementwiseKernel
from capmin_compiler.runtime.cpu.machine import Machine
from capmin_compiler.runtime.cpu.sample_parallel.kernel import SampleParallelKernel
from tests.conftest import needs_program, python
from tests.runtime import test_conformance, test_sample_parallel

# Reads the words of one call, then its arrays; runs the kernel; and writes the arrays back.
HARNESS = """
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
void kernel(int64_t *words);
int main(void) {
  int64_t count, words[256], sizes[256];
  fread(&count, 8, 1, stdin), fread(words, 8, count, stdin), fread(sizes, 8, count, stdin);
  for (int i = 0; i < count; i++)
    if (sizes[i] >= 0) {
      words[i] = (int64_t)malloc(sizes[i] + 4096);
      fread((void *)words[i], 1, sizes[i], stdin);
    }
  kernel(words);
  for (int i = 0; i < count; i++)
    if (sizes[i] >= 0) fwrite((void *)words[i], 1, sizes[i], stdout);
}
"""
CALLERS = (
    "byte_shuffle.channels_last",
    "byte_shuffle.loops",
    "elementwise.kernel",
    "elementwise.rows",
    "packed_signs",
    "real_conv",
    "sample_parallel.bits",
    "sample_parallel.layer",
)


@pytest.fixture
def use_machine(monkeypatch):
    """Kernels are emitted for the chosen machine, and `call` runs them."""

    def use(chosen, call):
        monkeypatch.setattr(jit, "host", lambda: chosen)
        for module in CALLERS:
            monkeypatch.setattr(f"capmin_compiler.runtime.cpu.{module}.call", call)
        jit.target.cache_clear()

    yield use
    jit.target.cache_clear()


def test_apple_silicon_gets_neon_though_llvm_reports_no_features(monkeypatch):
    def none():
        raise RuntimeError("failed to get host cpu features.")

    monkeypatch.setattr(machine.binding, "get_host_cpu_features", none)
    assert machine._host_features("arm64-apple-darwin24.1.0") == "+neon"
    assert machine._host_features("x86_64-unknown-linux-gnu") == ""


@needs_program("qemu-aarch64")
@needs_program("aarch64-linux-gnu-gcc")
def test_neon_equals_the_reference(use_machine, tmp_path):
    arm, programs = Machine("aarch64-unknown-linux-gnu", "generic", "+neon"), {}
    compiler = ["aarch64-linux-gnu-gcc", "-w", "-static"]
    subprocess.run(
        [*compiler, "-xc", "-c", "-", "-o", tmp_path / "main.o"],
        input=HARNESS,
        text=True,
        check=True,
    )

    def call(emitter, *arguments):
        leaves = []
        key = emitter, jit.flattened(arguments, leaves)
        if key not in programs:
            (code := tmp_path / "kernel.o").write_bytes(jit.machine_code(*key, "kernel", arm))
            programs[key] = tmp_path / f"program-{len(programs)}"
            subprocess.run([*compiler, tmp_path / "main.o", code, "-o", programs[key]], check=True)
        arrays = [leaf for leaf in leaves if isinstance(leaf, np.ndarray)]
        words = [0 if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
        sizes = [leaf.nbytes if isinstance(leaf, np.ndarray) else -1 for leaf in leaves]
        given = b"".join(x.tobytes() for x in (np.int64([len(words), *words, *sizes]), *arrays))
        done = subprocess.run(
            ["qemu-aarch64", programs[key]], input=given, capture_output=True, check=True
        )
        starts = np.cumsum([0, *(array.nbytes for array in arrays)])
        for array, start in zip(arrays, starts, strict=False):
            if array.flags.writeable:
                array.flat = np.frombuffer(done.stdout, array.dtype, array.size, start)

    use_machine(arm, call)
    assert "neon" in jit.target().shuffle
    test_conformance.test_the_default_design_under_variation_equals_the_reference("cpu")
    test_conformance.assert_a_random_layer_conforms("cpu", 13)
    for seed in (1, 2, 3):
        test_sample_parallel.assert_conforms(
            *test_sample_parallel.random_case(seed), count=seed == 3
        )
    assert {SampleParallelKernel, ElementwiseKernel} <= {type(emitter) for emitter, _ in programs}


def test_the_kernels_of_512_bits_equal_the_reference_on_any_cpu(use_machine, monkeypatch):
    """They are compiled for AVX-512, and run with its two instructions spelt out."""
    from capmin_compiler.runtime.cpu import vectors

    skylake = Machine("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx512bw")
    real_call = vectors._call
    entries, engine, here, spelt_out = {}, machine.host().engine(), machine.host(), []

    def instruction(builder, name, result, *arguments):
        if not spelt_out or "pternlog" not in name:
            return real_call(builder, name, result, *arguments)
        *inputs, table = arguments
        a, b, c = (vectors.Value(builder, raw) for raw in inputs)
        found = a ^ a
        for row in (row for row in range(8) if table.constant >> row & 1):
            found = found | (a if row & 4 else ~a) & (b if row & 2 else ~b) & (c if row & 1 else ~c)
        return found.raw

    def call(emitter, *arguments):
        leaves = []
        key = emitter, jit.flattened(arguments, leaves)
        if key not in entries:
            assert jit.machine_code(*key, "kernel", skylake)
            with monkeypatch.context() as patch:
                spelt_out.append(True)
                patch.setattr(vectors.Target, "with_features", lambda _: vectors.Target(64, None))
                code = jit.machine_code(*key, name := f"kernel{len(entries)}", here)
                spelt_out.clear()
            engine.add_object_file(jit.binding.ObjectFileRef.from_data(code))
            engine.finalize_object()
            entries[key] = jit._Entry(engine.get_function_address(name))
        words = np.int64([x.ctypes.data if isinstance(x, np.ndarray) else x for x in leaves])
        entries[key](words.ctypes.data)

    monkeypatch.setattr(vectors, "_call", instruction)
    use_machine(skylake, call)
    for seed in (3,) if "+avx512bw" in here.features else (1, 2, 3):  # it ran them natively
        test_sample_parallel.assert_conforms(
            *test_sample_parallel.random_case(seed), count=seed == 3
        )
    assert jit.target().lanes == 64


def test_the_cache_keeps_cpus_apart_and_mends_a_damaged_file(tmp_path):
    script = """
import numpy as np
from capmin_compiler.runtime.cpu.byte_shuffle.channels_last import ChannelsLast
x = np.arange(64, dtype=np.float32).reshape(1, 8, 8)
assert (ChannelsLast(x, 1, 8, x.shape).channels_first() == x.swapaxes(1, 2)).all()
"""

    def files_after(cpu):
        done = python("-c", script, env={"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_CPU_NAME": cpu})
        assert done.returncode == 0, done.stderr
        return sorted(Path(tmp_path, "capminc").iterdir())

    (first,) = files_after(None)
    whole = first.read_bytes()
    first.write_bytes(whole[:100])
    assert files_after(None) == [first]
    assert first.read_bytes() == whole
    assert len(files_after("generic")) == 2
