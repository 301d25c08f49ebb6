"""XLA's options for this package's programs."""

from typing import Any

import jax

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Keep optimisation barriers until after fusion, and leave small loops whole.
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    # Each core has its own chain, so helper threads would only get in the way.
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}


def compile_tuned(lowered: Any) -> Any:
    """Compile with the options that suit this package, which change speed alone."""
    if jax.default_backend() == "cpu":
        try:
            return lowered.compile(_CPU_OPTIONS)
        except jax.errors.JaxRuntimeError as error:
            if "compile option" not in str(error):  # XLA does not promise to keep its options
                raise
    return lowered.compile()
