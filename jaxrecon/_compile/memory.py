"""Refusing a problem that would exhaust its device, before anything is allocated."""

from .._base.arrays import float_dtype
from .devices import may_move, memory, on_cpu
from .tracing import under_trace

# On a CPU, one problem may need at most so many bytes. JAX does not say how many it has there.
_CPU_LIMIT = 16e9


def check_memory(floats: int, stage: str, remedy: str) -> int:
    """Raise if so many numbers do not fit. Else return how many such problems would at once."""
    needed, limit = floats * float_dtype().itemsize, _limit()
    if needed > limit:
        raise ValueError(
            f"{stage} would need about {needed / 1e9:,.0f} GB for this problem, and the limit is "
            f"{limit / 1e9:.0f} GB. Use {remedy}."
        )
    return int(limit // max(needed, 1))


def _limit() -> float:
    stays_on_host = on_cpu() or (may_move([]) and not under_trace())
    return _CPU_LIMIT if stays_on_host else memory()
