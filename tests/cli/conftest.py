import shlex
from typing import NamedTuple

import pytest

import jaxrecon as rc
from jaxrecon._cli import cache
from jaxrecon._cli.entry import main


class Run(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with the hare and lynx table and a Lotka-Volterra model."""
    monkeypatch.chdir(tmp_path)
    data = rc.datasets.hare_lynx()
    rows = [f"{year:.0f},{hare},{lynx}\n" for year, (hare, lynx) in zip(data.ts, data.ys)]
    for name in ("pelts", "north", "south"):
        (tmp_path / f"{name}.csv").write_text("year,hare,lynx\n" + "".join(rows))
    equations = {"hare": "a*hare - b*hare*lynx", "lynx": "d*hare*lynx - c*lynx"}
    start = {"a": 0.5, "b": 0.03, "c": 0.8, "d": 0.03}
    rc.Model.from_equations(equations, parameters=start).save(tmp_path / "volterra.json")
    return tmp_path


@pytest.fixture
def run(folder, monkeypatch, capsys):
    """Runs a command in this process, whose compilation cache it leaves alone."""
    monkeypatch.setattr(cache, "enable", lambda: None)
    return lambda line: Run(main(shlex.split(line)), *capsys.readouterr())
