"""What belongs to a whole process: its streams, Ctrl-C and its compilation cache."""

import io
import os
import subprocess
import sys
import warnings
from types import SimpleNamespace

import jax
import matplotlib
import pytest

from jaxrecon._cli import cache, console


def test_a_closed_pipe_in_ascii_still_gives_the_figure_and_fills_the_cache(tmp_path):
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "PYTHONIOENCODING": "ascii"}
    environment["MPLCONFIGDIR"] = matplotlib.get_cachedir()  # its fonts are known
    # So many times are compiled for at once.
    line = "-m jaxrecon simulate --equations é=-é --initial-state 1 --times 0:1 --points 3000"
    line += " --plot a.png"
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe:
        options = {"cwd": tmp_path, "env": environment, "stdout": pipe, "stderr": subprocess.PIPE}
        done = subprocess.run([sys.executable, *line.split()], **options)
    assert (done.returncode, done.stderr) == (0, b"") and (tmp_path / "a.png").exists()
    assert list((tmp_path / "jaxrecon").glob("*simulation*"))


CTRL_C = {
    "while JAX is imported": """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
def watch(event, arguments):
    if event == "import" and arguments[0] == "jaxlib":
        signal.raise_signal(signal.SIGINT)
sys.addaudithook(watch)
""",
    "while a file is written": """
import os, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
os.fsync = lambda _: signal.raise_signal(signal.SIGINT)
""",
}


@pytest.mark.parametrize("moment", CTRL_C)
def test_ctrl_c_leaves_no_traceback_and_no_file(tmp_path, moment):
    (tmp_path / "sitecustomize.py").write_text(CTRL_C[moment])
    (work := tmp_path / "work").mkdir()
    (work / "a.csv").write_text("old")
    line = "-m jaxrecon simulate --equations x=-x --initial-state 1 --times 0:1 --save a.csv"
    done = subprocess.run(
        [sys.executable, *line.split()],
        cwd=work,
        env=os.environ | {"PYTHONPATH": str(tmp_path), "JAX_ENABLE_COMPILATION_CACHE": "false"},
        capture_output=True,
    )
    assert (done.returncode, done.stdout, done.stderr) == (130, b"", b"jaxrecon: interrupted\n")
    assert [path.read_text() for path in work.iterdir()] == ["old"]


def test_importing_the_library_leaves_the_process_alone():
    code = (
        "import os, signal; before = signal.getsignal(signal.SIGINT)\n"
        "import sys; sys.argv = ['jaxrecon']; from jaxrecon import refine\n"
        "assert signal.getsignal(signal.SIGINT) is before and 'EQX_ON_ERROR' not in os.environ"
    )
    environment = {k: v for k, v in os.environ.items() if k != "EQX_ON_ERROR"}
    assert subprocess.run([sys.executable, "-c", code], env=environment).returncode == 0


def test_signs_are_spelled_out_where_they_cannot_be_shown(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "ascii"))
    console.tolerate_any_encoding()
    console.write("R² = 1 ± 2, café")
    assert raw.getvalue() == rb"R^2 = 1 +/- 2, caf\xe9"


@pytest.fixture
def enabled(tmp_path, monkeypatch):
    """Calls `enable`, and returns JAX's settings as it would have left them."""

    def enable(home, folder=None):
        values = {"jax_enable_compilation_cache": True, "jax_compilation_cache_dir": folder}
        monkeypatch.setenv("XDG_CACHE_HOME", str(home))
        monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", raising=False)
        with monkeypatch.context() as patch:
            patch.setattr(jax, "config", SimpleNamespace(values=values, update=values.__setitem__))
            cache.enable()
        return values

    with warnings.catch_warnings():
        yield enable


def test_a_folder_that_jax_was_given_is_kept(enabled, tmp_path):
    values = enabled(tmp_path, "theirs")
    assert values["jax_compilation_cache_dir"] == "theirs" and not list(tmp_path.iterdir())
    assert values["jax_persistent_cache_min_compile_time_secs"] == 0


def test_a_folder_that_cannot_be_made_means_no_cache(enabled, tmp_path):
    (tmp_path / "file").touch()
    assert enabled(tmp_path / "file")["jax_compilation_cache_dir"] is None


def test_a_damaged_entry_is_dropped(enabled, tmp_path):
    enabled(tmp_path)
    for name in ("jit_f-1-cache", "jit_fit-1-cache"):
        (tmp_path / "jaxrecon" / name).touch()
    message = "Error reading persistent compilation cache entry for 'jit_f': truncated"
    warnings.showwarning(message, UserWarning, "", 0)
    assert os.listdir(tmp_path / "jaxrecon") == ["jit_fit-1-cache"]


def test_pruning_keeps_what_was_used_last(tmp_path):
    for name, used in {"a-cache": 30, "b-cache": 10, "c-cache": 20, "notes": 0}.items():
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (used, 0))
    cache.prune(tmp_path, 250)
    assert sorted(os.listdir(tmp_path)) == ["a-cache", "c-cache", "notes"]
