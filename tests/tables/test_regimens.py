"""Infusions, steady states, resets, compartments and limits in the table of a trial."""

import numpy as np
import pytest

BODY, BOTH = {"body": "amt"}, {"gut": "amt", "body": "amt"}


def table(text):
    return text.replace(" / ", "\n")


def doses(run, name="body"):
    return list(zip(*(part.tolist() for part in run.doses[name])))


@pytest.mark.parametrize(
    "header, cell", [("rate", 50), ("DUR", 2), ("tinf", 2), ("dur (min)", 120), ("RATE (mg/h)", 50)]
)
def test_an_infusion(read, header, cell):
    text = f"time (h),amt,{header},c / 0,100,{cell},. / 1,.,.,3 / 8,40,0,. / 9,.,.,2"
    assert doses(read(table(text), doses=BODY)) == [(0, 100, 2), (8, 40, 0)]


def test_a_steady_state_and_the_repeats_that_follow(read):
    text = "time,amt,ss,ii,addl,c / 0,100,1,12,2,. / 1,.,0,0,0,3 / 30,.,0,0,0,2"
    assert doses(read(table(text), doses=BODY)) == [
        (0, 100, 0, 12),
        (12, 100, 0, 0),
        (24, 100, 0, 0),
    ]


def test_resets_end_the_repeats_and_the_clock_goes_on(read):
    text = (
        "time,amt,evid,ii,addl,c / 0,100,1,24,9,. / 30,.,0,.,.,3 / 0,50,4,.,.,. / 2,.,0,.,.,2"
        " / 5,.,3,.,.,. / 6,.,0,.,.,1"
    )
    run = read(table(text), ["time starts again"], doses=BODY)
    assert run.ts.tolist() == [30, 42, 46]
    assert doses(run) == [(0, 100, 0, 0), (24, 100, 0, 0), (40, 50, 0, np.inf), (45, 0, 0, np.inf)]


@pytest.mark.parametrize("cells, notes", [((1, 2), ["doses go with"]), (("gut", "body"), [])])
def test_one_column_of_amounts_serves_several_compartments(read, cells, notes):
    text = "time,amt,cmt,c / 0,5,{1},. / 1,.,{1},3 / 2,9,{0},. / 3,.,{1},2".format(*cells)
    run = read(table(text), notes, doses=BOTH)
    assert (doses(run, "gut"), doses(run, "body")) == ([(2, 9)], [(0, 5)])


@pytest.mark.parametrize("word", ["BLQ", "bql", "<LLOQ"])
def test_a_word_for_a_low_value_takes_the_limit_of_its_row(read, word):
    text = f"time,amt,c,LLOQ / 0,5,.,0.5 / 1,.,3,0.5 / 2,.,2,0.5 / 9,.,{word},0.2"
    run = read(table(text), ["read as a limit"], doses=BODY)
    assert run.ys[:, 0].tolist() == [3, 2, 0.2] and run.censored[:, 0].tolist() == [0, 0, -1]


def test_runs_keep_their_labels(read):
    text = "id,time,c / 007,0,1 / 007,1,2 / B 2,0,3 / B 2,1,4"
    assert [run.label for run in read(table(text), run="id")] == ["007", "B 2"]


@pytest.mark.parametrize(
    "columns, cells, message",
    [
        ("rate", "-2", "leaves the infusion to the model"),
        ("rate,dur", "50,3", "does not give the amount in the time"),
        ("dur", "-1", "negative duration"),
        ("ss,ii", "2,12", "must be 0 or 1"),
        ("ss", "1", "needs an interval in column II"),
        ("ss,ii,dur", "1,12,13", "outlasts II"),
    ],
)
def test_what_cannot_be_honoured_is_named(read, columns, cells, message):
    blanks = "," * columns.count(",")
    text = f"time,amt,c,{columns} / 0,100,.,{cells} / 1,.,3,{blanks} / 2,.,2,{blanks}"
    with pytest.raises(ValueError, match=message):
        read(table(text), doses=BODY)
