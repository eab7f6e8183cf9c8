import pytest

from jaxrecon._compile.devices import on_host


@pytest.fixture(autouse=True)
def on_the_cpu():
    """The interpreter stands in for a CPU's compiler, and a GPU's has other habits."""
    with on_host():
        yield
