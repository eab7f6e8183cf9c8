"""`JAXRECON_PLAIN=1` turns off every optimisation of `_compile`, and changes no answer."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxrecon as rc
from jaxrecon._compile import first_calls, kernel, options
from jaxrecon._compile.tracing import compiled_lightly, in_lockstep, is_mapping

TS = np.linspace(0, 3, 10)
DECAY = rc.Series(TS, 2 * np.exp(-0.7 * TS) + 0.01 * np.cos(7 * TS), names="x")
MODEL = rc.Model.from_equations({"x": "-k*x"}, parameters={"k": 0.5})

on_cpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="only a CPU has these routes")


@pytest.fixture
def both_ways(monkeypatch):
    """Return a function that gives the results of a job with the switch off and then on."""
    first_calls._record.cache_clear()
    kernel._compile.cache_clear()

    def run(job):
        monkeypatch.delenv("JAXRECON_PLAIN", raising=False)
        optimised = job()
        monkeypatch.setenv("JAXRECON_PLAIN", "1")
        return optimised, job()

    return run


def counting_answers(monkeypatch, name, job):
    """Make a job also return how often the named function answered, with other than None."""
    module, _, attribute = name.rpartition(".")
    original, answers = getattr(sys.modules[module], attribute), []

    def watched(*arguments):
        result = original(*arguments)
        answers.append(result is not None)
        return result

    def counted():
        answers.clear()
        return job(), sum(answers)

    monkeypatch.setattr(name, watched)
    return counted


def reconstruct():
    result = rc.reconstruct(DECAY, rc.Polynomial(1))
    assert result.ok
    return result.model.coefficients, result.residual


def simulate():
    return MODEL.simulate([2.0], TS)


def refine():
    fit = rc.refine(MODEL, DECAY)
    assert fit.ok
    return fit.model.parameters, fit.stderr, fit.trajectory, fit.log_likelihood


@on_cpu
@pytest.mark.skipif(
    jax.__version_info__[:2] not in first_calls.TESTED_JAX, reason="nothing is interpreted"
)
@pytest.mark.parametrize("stage", [reconstruct, simulate, refine])
def test_a_stage_gives_the_same_answer_without_the_interpreter(stage, both_ways, monkeypatch):
    job = counting_answers(monkeypatch, "jaxrecon._compile.tracing.interpreted", stage)
    (optimised, interpreted), (plain, interpreted_if_plain) = both_ways(job)
    assert interpreted > 0 and interpreted_if_plain == 0
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-8), optimised, plain)


@on_cpu
def test_a_batch_gives_the_same_answer_without_lanes(both_ways, monkeypatch):
    was_mapping = []

    def halvings(x):
        was_mapping.append(is_mapping.value)
        going, halve = lambda now: now[0].sum() > 1, lambda now: (now[0] / 2, now[1] + 1)
        return in_lockstep(lambda: lax.while_loop(going, halve, (x, 0)))

    batch = np.geomspace(0.1, 1e4, 80).reshape(40, 2)
    mapped = lambda: rc.map_datasets(halvings, batch)
    job = counting_answers(monkeypatch, "jaxrecon._compile.kernel.map_in_lanes", mapped)
    (optimised, in_lanes), (plain, in_lanes_if_plain) = both_ways(job)
    assert in_lanes > 0 and in_lanes_if_plain == 0 and was_mapping == [True, False]
    jax.tree.map(np.testing.assert_array_equal, optimised, plain)
    np.testing.assert_array_equal(plain[1], np.ceil(np.log2(batch.sum(1))).clip(0))


@on_cpu
def test_no_option_reaches_the_compiler(both_ways, monkeypatch):
    given, jit = {}, jax.jit

    def watched(function, compiler_options=None, **settings):
        given.update(compiler_options or {})
        return jit(function, compiler_options=compiler_options, **settings)

    def job():
        given.clear()
        compiled_lightly(lambda x: x + 1)(1.0)
        rc.map_datasets(lambda x: in_lockstep(lambda: jnp.sin(x)), np.ones(3))
        return set(given)

    monkeypatch.setattr(jax, "jit", watched)
    optimised, plain = both_ways(job)
    assert optimised >= {"xla_backend_optimization_level", "xla_cpu_prefer_vector_width"}
    assert not plain


def test_the_command_sets_no_flag(both_ways, monkeypatch):
    def job():
        os.environ.pop("XLA_FLAGS", None)
        options.set_process_options()
        return "XLA_FLAGS" in os.environ

    monkeypatch.setattr(os, "environ", dict(os.environ))
    monkeypatch.setattr(options, "IS_OLDER_XLA", True)
    assert both_ways(job) == (True, False)


def test_the_command_prepares_its_process_without_loading_jax():
    code = (
        "import sys; from jaxrecon._cli import process; process.prepare()\n"
        "assert 'jax' not in sys.modules\n"
        "import jax; assert jax.config.jax_platforms == 'cpu'"
    )
    environment = {name: value for name, value in os.environ.items() if name != "JAX_PLATFORMS"}
    assert subprocess.run([sys.executable, "-c", code], env=environment).returncode == 0
