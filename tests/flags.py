"""XLA's flags for the tests. Run as a module, it prints those that compile fastest."""

from importlib.metadata import version

# Together they take a quarter of an unoptimised compilation.
SLOW_PASSES = [
    "while-loop-invariant-code-motion",
    "simplify-while-loops",
    "while-loop-trip-count-annotator",
    "cpu-parallel-task-assigner",
]


def xla_flags(unoptimised):
    # The other worker has the other core.
    flags = ["--xla_cpu_parallel_codegen_split_count=1"]
    if unoptimised:
        flags += ["--xla_backend_optimization_level=0", "--xla_llvm_disable_expensive_passes=true"]
        flags += [f"--xla_disable_hlo_passes={','.join(SLOW_PASSES)}"]
        flags += ["--xla_cpu_use_fusion_emitters=false"] * version("jaxlib").startswith("0.10.")
    return " ".join(flags)


if __name__ == "__main__":
    print(xla_flags(unoptimised=True))
