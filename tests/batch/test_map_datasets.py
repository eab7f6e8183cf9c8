import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import PELTS, as_in_paper, like_pelts

import jaxrecon as rc


def collatz(n):
    step = lambda s: (jnp.where(s[0] % 2, 3 * s[0] + 1, s[0] // 2), s[1] + 1)
    return jax.lax.while_loop(lambda s: s[0] > 1, step, (n, 0))[1]


def in_python(n):
    return 0 if n == 1 else 1 + in_python(3 * n + 1 if n % 2 else n // 2)


@given(st.integers(1, 700))
def test_any_size_by_both_routes(size):
    numbers = np.arange(1, size + 1)
    np.testing.assert_array_equal(
        rc.map_datasets(collatz, numbers), [in_python(n) for n in numbers]
    )
    np.testing.assert_array_equal(rc.map_datasets(jnp.square, numbers), numbers**2)


def test_a_second_call_is_not_compiled_even_with_new_weights(compilations):
    class Scale(eqx.Module):
        factor: jax.Array

        def __call__(self, x):
            return jnp.cbrt(self.factor) * x

    for factor, size in ((2.0, 5), (3.0, 999)):
        found = rc.map_datasets(Scale(np.array(factor**3)), np.ones(size))
        np.testing.assert_allclose(found, factor)
    assert len(compilations) == 1


def test_a_ragged_stream_keeps_its_order_and_compiles_a_few_times(compilations):
    job = lambda data: (jnp.nansum(data.ys), data.ys)
    lengths = np.random.default_rng(0).integers(2, 33, 200)
    totals, tables = rc.map_datasets(job, (rc.Series(np.arange(m), np.ones(m)) for m in lengths))
    np.testing.assert_array_equal([totals, np.isfinite(tables).sum((1, 2))], [lengths] * 2)
    assert 0 < len(compilations) <= 5


def test_typed_random_keys_go_in_and_come_out():
    keys = jax.random.split(jax.random.key(0), 5)
    job = lambda key: (jax.random.normal(key, (2,)), jax.random.fold_in(key, 1))
    values, folded = zip(*map(job, keys))
    for batch in (keys, iter(keys)):
        found = rc.map_datasets(job, batch)
        assert found[1].dtype == keys.dtype and all(found[1] == jnp.stack(folded))
        np.testing.assert_allclose(found[0], values)
    closed = rc.map_datasets(lambda k: job(jax.random.fold_in(keys[0], k))[1], np.arange(2))
    assert closed[1] == job(jax.random.fold_in(keys[0], 1))[1]


def test_unlike_datasets_are_refused_as_arrays_and_taken_one_by_one():
    def by_values(data):
        if not isinstance(data.ys, np.ndarray):
            rc.discover(data)  # which asks for values
        return data.names, tuple(data.inputs)

    options = {"names": "a"}, {"names": "b"}, {"names": "a", "inputs": {"u": 1}}
    datasets = [rc.Series([0, 1], [1, 2], **own) for own in options]
    found = rc.map_datasets(by_values, datasets)
    assert found == [(("a",), ()), (("b",), ()), (("a",), ("u",))]
    with pytest.raises(ValueError, match="components"):
        rc.map_datasets(lambda data: data.ys, datasets)


def test_a_memory_map_and_padding(tmp_path):
    tables = np.lib.format.open_memmap(tmp_path / "tables.npy", "w+", float, (3, 21, 2))
    tables[:] = PELTS.ys
    tables[1, 17:] = np.nan
    found = rc.map_datasets(lambda ys: as_in_paper(like_pelts(ys)).model.coefficients, tables)
    np.testing.assert_allclose(
        found[1], as_in_paper(like_pelts(PELTS.ys[:17], PELTS.ts[:17])).model.coefficients
    )


def test_it_can_be_differentiated():
    total = lambda factor: rc.map_datasets(lambda x: factor * x, np.arange(4.0)).sum()
    assert jax.grad(total)(2.0) == 6


@pytest.mark.parametrize("batch", [PELTS, (np.ones(2), np.ones(3)), iter([])])
def test_what_is_no_batch(batch):
    with pytest.raises(ValueError, match="leading axis|no datasets"):
        rc.map_datasets(lambda x: x, batch)
