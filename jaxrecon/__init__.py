"""From sparse, noisy time series to a verified ODE with error bars.

The names of `_api` are loaded when the first of them is used. Python imports this package before
it reaches the command's entry point, and the command must prepare its process before JAX loads.
"""

import importlib as _importlib
import typing as _typing

__version__ = "0.2.0"

if _typing.TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        if name == "__all__" or not name.startswith("_"):
            _load()
        if name not in globals():
            raise AttributeError(f"module 'jaxrecon' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        _load()
        return list(globals())

    def _load() -> None:
        import jax.core

        with jax.core.eval_context():  # the first use may be under a trace
            api = _importlib.import_module("._api", __name__)
        globals().update({name: getattr(api, name) for name in ("__all__", *api.__all__)})
