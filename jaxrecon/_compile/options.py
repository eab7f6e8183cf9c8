"""XLA's options. They only save time, and under `JAXRECON_PLAIN=1` none is set."""

import os
from typing import Any

import jax

from .devices import on_cpu
from .environment import is_plain

# This is true for jax 0.10, whose compiler needs other options than those of later versions.
IS_OLDER_XLA = jax.__version_info__ < (0, 11)
# On jax 0.10, XLA's older CPU emitters compile this library twice as fast, and run faster.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
# This makes XLA skip the optimisation of its machine code.
_LIGHT = {"xla_backend_optimization_level": 0}
# This asks for vectors of 512 bits, where the processor has them.
_WIDE = {"xla_cpu_prefer_vector_width": 512}
# These passes take a third of the time of compiling a fit, whose loops are deeply nested.
_LOOP_PASSES = "while-loop-invariant-code-motion", "simplify-while-loops"
# jax 0.10 drops barriers before it fuses, which makes lanes five times slower. Its kernels for
# small loops cannot hold one, so they must go too.
_BARRIER_PASSES = "cse_barrier_expander", "small-while-loop-hoisting"


def compiler_options(
    *, lightly: bool = False, in_lanes: bool = False, wide: bool = False
) -> dict[str, Any]:
    """Return the options for one program.

    Args:
        lightly: Whether the program runs too briefly to repay optimisation.
        in_lanes: Whether it runs datasets in lanes, and so needs its barriers.
        wide: Whether it should use a CPU's widest vectors.
    """
    options: dict[str, Any] = {}
    if is_plain() or not on_cpu():
        return options
    if IS_OLDER_XLA:
        options |= _OLDER_EMITTERS
    # A block of datasets runs long enough to repay every pass.
    skipped = _LOOP_PASSES if not wide and not in_lanes else ()
    skipped += _BARRIER_PASSES if IS_OLDER_XLA and in_lanes else ()
    options["xla_disable_hlo_passes"] = ",".join(skipped)
    if lightly:
        options |= _LIGHT
    if wide:
        options |= _WIDE
    return options


def set_process_options() -> None:
    """Set the usual options for all programs of this process, before JAX computes anything.

    `compiler_options` reach only the programs that the library itself compiles.
    """
    if not is_plain():
        flags = [f"--xla_disable_hlo_passes={','.join(_LOOP_PASSES)}"]
        flags += ["--xla_cpu_use_fusion_emitters=false"] if IS_OLDER_XLA else []
        os.environ.setdefault("XLA_FLAGS", " ".join(flags))
