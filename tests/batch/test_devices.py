"""Settings that are fixed when JAX starts, each in a process of its own."""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest

import jaxrecon as rc

PIPELINE = """
import jax, numpy as np, jaxrecon as rc
pelts = rc.datasets.hare_lynx()
def job(data):
    start = rc.reconstruct(data, rc.Polynomial(2, constant=False)).model
    return rc.refine(start, data, noise="equal", fit_initial_state=False)
batch = rc.stack([rc.Series(pelts.ts, k * pelts.ys) for k in range(1, 8)])
"""


def start(code, **environment):
    inherited = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    inherited |= {"JAX_NUMPY_RANK_PROMOTION": "raise"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", code], env=inherited | environment, **pipes)


def finish(*processes):
    try:
        outputs = [process.communicate(timeout=400) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(process.returncode for process in processes), [err[-2000:] for _, err in outputs]
    return [out.splitlines()[-1] for out, _ in outputs]


def test_importing_loads_no_heavy_library_and_changes_no_setting():
    code = """
import sys, jax, jaxrecon as rc
slope = jax.jit(lambda y: rc.Model.from_equations({"y": "-y"})(0, y[None]))  # its first use
assert slope(2.0) == -2 and rc.Model.from_equations({"y": "-y"}).simulate([1], [0, 1])[1] < 0.37
heavy = {"sympy", "matplotlib", "pandas", "openpyxl", "optax"}
print(jax.config.jax_enable_x64, heavy & set(sys.modules))
"""
    assert finish(start(code, JAX_ENABLE_X64="0")) == ["False set()"]


def test_a_saved_model_gives_the_same_numbers_in_a_new_process(tmp_path):
    model = rc.Model.from_equations({"x": "-k*x**2/(pi + x)"}, parameters={"k": 1 / 3})
    model.save(path := str(tmp_path / "m.json"))
    code = f"import jaxrecon as rc; print(rc.Model.load({path!r})(0, [0.7]).item())"
    assert finish(start(code, JAX_ENABLE_X64="1")) == [repr(model(0, [0.7]).item())]


def test_four_devices_with_empty_arguments_weights_constants_and_results():
    code = """
import jax, numpy as np, jaxrecon as rc
none, seen = np.zeros(0), []
def job(weights, dataset):
    x, empty = dataset
    jax.debug.callback(seen.append, x)
    return jax.numpy.concatenate([weights, empty, none * x, x[None]]).sum(), empty
batch = np.arange(7.0), np.zeros((7, 0))
totals, empty = rc.map_datasets(jax.tree_util.Partial(job, np.zeros(0)), batch)
jax.effects_barrier()
print(totals.tolist() == sorted(map(float, seen)) == list(range(7)), empty.shape)
"""
    assert finish(start(code, JAX_NUM_CPU_DEVICES="4")) == ["True (7, 0)"]


def test_four_accelerators_defer_to_one_host():
    code = """
import jax, numpy as np, jaxrecon as rc
from jaxrecon._compile.devices import as_accelerator, on_cpu
count = lambda n: (jax.lax.while_loop(lambda k: k < n, lambda k: k + 1, 0), on_cpu())
ns = np.where(np.arange(20_001) % 9000 == 1000, 900, 3)
with as_accelerator(True):
    counts, by_host = rc.map_datasets(count, ns)
print(np.array_equal(counts, ns), *np.flatnonzero(by_host))
"""
    assert finish(start(code, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu")) == [
        "True 1000 10000 19000"
    ]


def test_the_default_device_does_all_the_work_in_every_thread():
    code = """
import jax, numpy as np, jaxrecon as rc
from jaxrecon._compile.kernel import kernel_for
first, second = jax.devices()
ts, model = np.arange(8.0), rc.Model.from_equations({"x": "-k*x"}, parameters={"k": 0.4})
job = jax.tree_util.Partial(jax.numpy.multiply, jax.device_put(3.0, first))
shared = kernel_for(job, ts).size
with jax.default_device(second):
    fit = rc.refine(model, rc.Series(ts, np.exp(-ts / 2), names="x"), restarts=2)
    print(fit.trajectory.devices() == {second}, shared // kernel_for(job, ts).size, end=" ")
    print(rc.map_datasets(job, ts)[-1])
"""
    assert finish(start(code, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")) == ["True 2 21.0"]


@pytest.mark.slow
def test_float32_in_every_stage():
    code = """
data = rc.Series(1.7e9 + pelts.ts, 1e12 * pelts.ys)
best, found = job(data), rc.discover(data, rc.Polynomial(2))
assert best.ok and rc.verify(best.model, data).ok and found.ok and best.rms.dtype == np.float32
assert np.count_nonzero(found.model.coefficients) == 4
assert job(rc.Series(pelts.ts, 1e7 + pelts.ys)).status.name == "precision"
print(best.rms / 1e12, best.stderr.coefficients[0, 2])
"""
    (printed,) = finish(start(PIPELINE + code, JAX_ENABLE_X64="0"))
    np.testing.assert_allclose(np.array(printed.split(), float), [3.07122, 0.1073], rtol=2e-3)


@pytest.mark.slow
def test_it_lowers_for_cuda_batched_precise_and_without_the_host():
    code = """
import equinox as eqx
def everything(data):
    best = job(data)
    slope = jax.grad(lambda ys: job(eqx.tree_at(lambda x: x.ys, data, ys)).rms)(data.ys)
    return best, rc.verify(best.model, data), slope
text = jax.jit(jax.vmap(everything)).trace(batch).lower(lowering_platforms=("cuda",)).as_text()
unwanted = "callback", "hybrid_", "lapack_", "orgqr", "ormqr", "gesvd"
products = [line for line in text.splitlines() if "dot_general" in line]
print("cusolver" in text, [word for word in unwanted if word in text], end=" ")
print(len(products) > 0, [line for line in products if "HIGHEST" not in line])
"""
    assert finish(start(PIPELINE + code, EQX_ON_ERROR="nan")) == ["True [] True []"]


@pytest.mark.slow
def test_two_processes_with_two_devices_each():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # JAX would let Gloo listen on the address of the host's name.
    opening = """
import functools, jax, jaxlib._jax as backend
make = backend.make_gloo_tcp_collectives
backend.make_gloo_tcp_collectives = functools.partial(make, hostname="127.0.0.1")
jax.distributed.initialize("{0}", 2, {1}, coordinator_bind_address="{0}")
"""
    code = "assert jax.device_count() == 4\nprint(*rc.map_datasets(job, batch).rms)"
    settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1"}
    for printed in finish(
        *(start(opening.format(address, k) + PIPELINE + code, **settings) for k in (0, 1))
    ):
        np.testing.assert_allclose(
            np.array(printed.split(), float), 3.071220 * np.arange(1, 8), rtol=1e-6
        )
