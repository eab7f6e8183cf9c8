import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

from jaxrecon._cli.second_process import second_process


def test_calls_run_elsewhere_in_float64_and_may_print(capfd):
    with second_process() as call:
        child = call(os.getpid)
        assert call(print, "aside") is None
        third = call(jnp.divide, 1, 3)
    assert child != os.getpid() and third == np.float64(1) / 3
    assert capfd.readouterr().out == ""


def test_it_leaves_a_gpu_to_the_first(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cuda")
    with second_process() as call:
        assert call(os.getenv, "JAX_PLATFORMS") == "cpu"


def test_a_call_that_raises_does_not_hang(capfd):
    with pytest.raises(EOFError), second_process() as call:
        call(int, "no number")
    assert "no number" in capfd.readouterr().err


def test_it_ends_when_the_command_is_cut_off():
    script = """if True:
        import os
        from jaxrecon._cli.second_process import second_process
        with second_process() as call:
            call(os.getpid)
            os._exit(130)"""
    # The child shares the pipe for errors, which closes only when both have ended.
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60)
    assert (done.returncode, done.stderr) == (130, b"")
