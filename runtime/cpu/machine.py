"""This module describes the CPU that kernels are compiled for, and compiles LLVM IR for it."""

import os
from dataclasses import dataclass
from functools import cache
from typing import Any

from llvmlite import binding


@dataclass(frozen=True)
class Machine:
    """A Machine identifies a compilation target by LLVM's names.

    Attributes:
        triple: The platform, such as "x86_64-unknown-linux-gnu".
        cpu: The CPU model.
        features: The instruction set extensions, such as "+avx2,+fma".
    """

    triple: str
    cpu: str
    features: str

    def _llvm(self) -> Any:
        """Return LLVM's target machine for this CPU."""
        binding.initialize_all_targets()
        binding.initialize_all_asmprinters()
        binding.initialize_native_asmparser()
        static = self.triple.startswith("x86")
        return binding.Target.from_triple(self.triple).create_target_machine(
            self.cpu, self.features, reloc="static" if static else "default", jit=True
        )

    def engine(self) -> Any:
        """Return an execution engine, which loads object files into this process."""
        return binding.create_mcjit_compiler(binding.parse_assembly(""), self._llvm())

    def compiled(self, text: str) -> bytes:
        """Optimise and compile the LLVM IR in `text`, and return an object file."""
        machine = self._llvm()
        module = binding.parse_assembly(text)
        module.triple = self.triple
        module.data_layout = str(machine.target_data)
        # The kernels are vector code already, and unrolled where that pays.
        tuning = binding.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = False
        builder = binding.create_pass_builder(machine, tuning)
        builder.getModulePassManager().run(module, builder)
        return bytes(machine.emit_object(module))


def _host_features(triple: str) -> str:
    try:
        features = str(binding.get_host_cpu_features().flatten())
    except RuntimeError:
        features = ""
    # Every 64-bit Arm CPU has NEON, but LLVM reports no features at all on Apple's CPUs.
    if triple.startswith(("aarch64", "arm64")) and "+neon" not in features.split(","):
        return f"{features},+neon".lstrip(",")
    return features


@cache
def host() -> Machine:
    """Return the machine that this process runs on.

    NUMBA_CPU_NAME and NUMBA_CPU_FEATURES override what is detected, as they do in other programs
    that compile with llvmlite.
    """
    triple = binding.get_process_triple()
    cpu = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if cpu == "generic" else None)
    return Machine(
        triple,
        cpu or binding.get_host_cpu_name(),
        _host_features(triple) if features is None else features,
    )
