import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxrecon as rc
from jaxrecon._data.series import doses_of, times_of
from jaxrecon._tables import TableNote, labelled_runs

GUT = {"gut": "amt"}
CONSTANT, LIMIT = "constant inputs", "read as a limit"


def lines(text):
    return text.replace(" / ", "\n")


def doses(run, name="gut"):
    return list(zip(*(part.tolist() for part in run.doses.get(name, ()))))


def samples(run, column=0):
    ts = run.ts if run.ts.ndim == 1 else run.ts[:, column]
    return [(t, y) for t, y in zip(ts.tolist(), run.ys[:, column].tolist()) if not np.isnan(y)]


def constant(run, name):
    (time,), (value,), mode = run.inputs[name]
    assert mode == "hold"
    return time, value


@pytest.mark.parametrize("blank", ["", ".", "NA", "0"])
def test_rows_of_doses_and_of_samples(read, blank):
    content = lines(
        "id,time,amt,conc,wt,sex / 9,0,100,.,70,m / 9,1,_,5,70,m / 9,12,_,1,70,m / 9,12,50,.,70,m"
        " / 9,13,_,4,70,m / 2,1,80,.,60,f / 2,3,_,6,60,f"
        " / 5,0,_,.,55,f / 5,1,_,0.1,55,f / 5,2,_,0,55,f"
    ).replace("_", blank)
    runs = read(content, [CONSTANT, "column 'sex'"], run="id", doses=GUT)
    assert [run.names for run in runs] == [("conc",)] * 3
    assert list(map(doses, runs)) == [[(0, 100), (12, 50)], [(1, 80)], []]
    assert [run.ts.tolist() for run in runs] == [[1, 12, 13], [3], [0, 1, 2]]
    assert list(map(samples, runs)) == [[(1, 5), (12, 1), (13, 4)], [(3, 6)], [(1, 0.1), (2, 0)]]
    assert [constant(run, "wt") for run in runs] == [(0, 70), (1, 60), (0, 55)]
    assert runs[0].censored is None


@pytest.mark.parametrize("weights", [(70, 70, 70), (70, "", ""), ("", 70, "70.0")])
@pytest.mark.parametrize("options", [{}, {"inputs": ["wt"]}, {"columns": "c"}])
def test_a_constant_covers_its_run_from_the_dose(read, weights, options):
    content = lines("t,amt,c,wt / -2,9,,{} / 1,,5,{} / 2,,4,{}").format(*weights)
    data = read(content, [CONSTANT] * ("inputs" not in options), doses=GUT, **options)
    assert data.names == ("c",) and constant(data, "wt") == (-2, 70)


def test_a_constant_in_the_first_row_without_doses(read):
    assert constant(read(lines("t,c,wt / 0,5,70 / 1,4, / 2,3,"), inputs="wt"), "wt") == (0, 70)


def test_what_is_no_constant(read):
    content = lines("id,t,amt,c,wt / 1,0,9,,70 / 1,1,,5, / 2,0,9,, / 2,2,,4,")
    runs = read(content, ["line 4, column 'wt'"], run="id", doses=GUT)
    assert list(map(samples, runs)) == [[(1, 5)], [(2, 4)]] and not runs[0].inputs
    with pytest.raises(ValueError, match="line 4, column 'wt'"):
        read(content, run="id", doses=GUT, inputs="wt")
    late = read(lines("t,amt,c,u / 0,9,, / 1,,5, / 2,,4,1 / 3,,3,1"), doses=GUT, inputs="u")
    assert_array_equal(late.inputs["u"][1], [np.nan, np.nan, 1, 1])
    varying = lines("t,amt,dv,crcl / 0,9,,80 / 1,,5,85 / 2,,4,90")
    assert read(varying, ["--inputs crcl"], doses=GUT).names == ("dv",)
    classes = lines("t,amt,c,score / 0,9,,< 5 / 1,,5,< 5 / 2,,4,< 5")
    assert not read(classes, ["only limits"], doses=GUT).inputs


@pytest.mark.parametrize(
    "content, notes",
    [
        ("t,amt,dv,evid / 0,9,0,1 / 1,0,5,0 / 2,0,0,2 / 3,0,0,0", []),
        ("t,amt,dv,evid,cmt / 0,9,0,101,1 / 1,0,5,0,2 / 3,0,0,0,2", []),
        ("t,amt,dv,EVID,RATE,SS,II / 0,9,0,4,0,0,12 / 1,0,5,0,.,.,. / 3,0,0,0,0,0,0", []),
        ("t,amt,dv,MDV / 0,9,0,1 / 1,0,5,0 / 2,0,BLQ,1 / 3,0,0,0", ["'BLQ' is skipped"]),
        ("t,amt,dv,unit / 0,9,,mg / 1,,5,mg/l / 3,,0,mg/l", ["column 'unit'"]),
    ],
)
def test_bookkeeping_is_no_measurement(read, content, notes):
    data = read(lines(content), notes, doses=GUT)
    assert data.names == ("dv",) and not data.inputs
    assert doses(data) == [(0, 9)] and samples(data) == [(1, 5), (3, 0)]


@pytest.mark.parametrize("filler", ["0", "-99", "9", "BLQ", "<0.5"])
@pytest.mark.parametrize("heading", ["DV", "conc"])
def test_the_row_of_a_dose_has_no_sample(read, filler, heading):
    content = lines(f"t,amt,{heading} / 0,9,_ / 1,0,5 / 2,9,_ / 3,0,0").replace("_", filler)
    data = read(content, ["the row of a dose has no sample"] * (filler != "0"), doses=GUT)
    assert samples(data) == [(1, 5), (3, 0)] and data.censored is None
    assert doses(data) == [(0, 9), (2, 9)]


def test_a_written_mdv_keeps_the_sample_in_the_row_of_a_dose(read):
    data = read(lines("t,amt,c,mdv / 0,9,0,. / 1,0,5,. / 2,9,3,0"), doses=GUT)
    assert samples(data) == [(1, 5), (2, 3)] and doses(data) == [(0, 9), (2, 9)]


def test_zeros_after_a_constant(read):
    content = lines("t,amt,c,wt / 0,9,,70 / 1,0,5,0 / 2,0,4,0")
    assert constant(read(content, [CONSTANT], doses=GUT), "wt") == (0, 70)
    pulse = read(content, ["falls to 0"], doses=GUT, inputs={"wt": "hold"})
    assert_array_equal(pulse.inputs["wt"][1], [70, 0, 0])


def test_a_dose_and_a_sample_at_one_time(read):
    before = read(lines("t,amt,c / 0,,1 / 0,9, / 1,,5"), doses=GUT)
    apart = read(lines("t,amt,c / 0,9, / 2,9, / 0,,1 / 1,,5"), doses=GUT)
    assert samples(before) == samples(apart) == [(0, 1), (1, 5)]
    twice = read(lines("t,amt,c / 0,9, / 0,2, / 1,,5"), ["Both count"], doses=GUT)
    assert doses(twice) == [(0, 9), (0, 2)]


def doses_before_each_sample(run, dtype):
    """Their sum, at the precision in which a fit sees the times."""
    (given,) = doses_of(run).values()
    taken = times_of(run).offsets[~np.isnan(run.ys[:, 0])].astype(dtype)
    return [given.amounts[given.offsets.astype(dtype) < t].sum() for t in taken]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("start, step", [(0, 12), (0, 1e-6), (-24, 12), (2000, 1), (1.7e9, 3600)])
def test_rows_of_one_time_happen_in_their_order(read, dtype, start, step):
    events = [(0, "", 0), (0, 1, ""), (0, "", 1), (0, "", 1), (1, "", 1), (2, "", 1), (2, 2, "")]
    events += [(2, "", 3), (2, 4, ""), (2, "", 7), (2, 8, ""), (9, 16, ""), (9, "", 31)]
    rows = [f"{x},{start + k * step!r},{amt},{c},{k}" for x in "ab" for k, amt, c in events]
    content = "\n".join(["id,t,amt,c,u", *rows])
    notes = ["just after it", "Both count", "Both count", "Both count", "Both count"]
    for run in read(content, notes, run="id", doses=GUT, inputs="u"):
        times, values = np.transpose(samples(run))
        assert doses_before_each_sample(run, dtype) == values.tolist()
        assert_allclose((times - start) / step, [k for k, _, c in events if c != ""], atol=1e-5)
        assert run.inputs["u"][0].min() == start and run.inputs["u"][0].max() == times.max()


def test_a_sample_at_the_time_of_an_additional_dose_is_a_trough(read):
    content = lines("t,amt,c,addl,ii / 0,9,,2,12 / 0,,9,, / 12,,9,, / 24,,18,, / 25,,27,,")
    run = read(content, ["just after it"], doses=GUT)
    assert doses_before_each_sample(run, np.float32) == run.ys[:, 0].tolist()


@pytest.mark.parametrize("time", [None, "TIME", ["DATE", "TIME"]])
@pytest.mark.parametrize(
    "days, hours",
    [
        (("1", "2", "4"), ("8", "9.5", "7")),
        (("-1", "0", "2"), ("8:00", "9:30", "7:00")),
        (("1", "2", "4"), ("8", "9:30", "7")),
        (("2024-02-28", "2024-02-29", "2024-03-02"), ("8", "9.5", "7")),
    ],
)
def test_the_day_in_date_counts(read, time, days, hours):
    a, b, c = map(",".join, zip(days, hours))
    content = lines(f"ID,DATE,TIME,amt,DV / 1,{a},9, / 1,{b},,5 / 1,{c},,4 / 2,{b},7, / 2,{c},,3")
    first, second = read(content, ["hours since the first"], run="ID", doses=GUT, time=time)
    assert (doses(first), samples(first)) == ([(0, 9)], [(25.5, 5), (71, 4)])
    assert (doses(second), samples(second)) == ([(0, 7)], [(45.5, 3)])


def test_days_count_even_if_the_hours_only_rise(read):
    content = lines("DATE,TIME,amt,DV,ADDL,II / 1,8,9,,1,12 / 2,9,,5,, / 3,20,,4,,")
    data = read(content, ["hours since the first"], doses=GUT, time="TIME", time_unit="days")
    assert_allclose(doses(data), [(0, 9), (0.5, 9)])
    assert_allclose(data.ts, [25 / 24, 2.5])


@pytest.mark.parametrize("days", [("1", "1", "2"), ("2024-03-01", "2024-03-01", "2024-03-02")])
def test_hours_that_run_on_already_hold_the_days(read, days):
    content = lines("DATE,TIME,amt,DV / {},0,9, / {},2,,5 / {},24,,4").format(*days)
    assert read(content, ["'DATE' is skipped"], doses=GUT).ts.tolist() == [2, 24]


@pytest.mark.parametrize(
    "rows",
    ["1,0,9, / 2,0,8, / 1,1,,5 / 2,1,,4 / 1,2,,3", "1,0,9, / 2,0,8, / 1,1,,5 / 1,2,,3 / 2,1,,4"],
)
def test_subjects_may_take_turns_in_time_or_have_their_doses_listed_apart(read, rows):
    first, second = read(lines(f"id,t,amt,c / {rows}"), run="id", doses=GUT)
    assert samples(first) == [(1, 5), (2, 3)] and doses(second) == [(0, 8)]


def test_an_amount_in_every_row(read):
    table = lambda ts, amounts: pd.DataFrame({"t": ts, "amt": amounts, "c": [1, 5, 3, 2]})
    assert doses(read(table([0, 1, 4, 12], 9), ["single dose"], doses=GUT)) == [(0, 9)]
    each = read(table([0, 1, 4, 12], [9, 9, 8, 8]), ["each is read as a dose"], doses=GUT)
    assert doses(each) == [(0, 9), (1, 9), (4, 8), (12, 8)]
    marked = table([0, 1, 2, 3], 9).assign(evid=[1, 0, 0, 0], c=[0, 5, 3, 2])
    assert doses(read(marked, ["counts only"], doses=GUT)) == [(0, 9)]
    for ts in [0, 24, 48, 72], [0.5, 1, 4, 12]:
        with pytest.raises(ValueError, match="row 0, column 'amt': '9' is repeated in every row"):
            read(table(ts, 9), doses=GUT)


def test_repeated_doses(read):
    content = lines("t (h),amt,c,addl,ii / 0,9,,2,12 / 6,1,,0,0 / 24,,5,.,.")
    assert doses(read(content, doses=GUT)) == [(0, 9), (6, 1), (12, 9), (24, 9)]
    in_days = read(content, doses=GUT, time_unit="days")
    assert doses(in_days) == [(0, 9), (0.25, 1), (0.5, 9), (1, 9)] and samples(in_days) == [(1, 5)]
    assert 3 * 0.7 < 2.1
    assert doses(read(lines("t,amt,c,addl,ii / 0,9,,3,0.7 / 2.1,,5,,"), doses=GUT))[-1] == (2.1, 9)


def test_dates_and_clock_times(read):
    content = lines(
        "id,date,time,amt,c,addl,ii (d) / a,2024-03-01,08:00,9,,1,1 / a,2024-03-02,09:30,,5,, / "
        "b,2024-03-03,08:00,7,,, / b,2024-03-03,10:00,,4,,"
    )
    first, second = read(content, ["names 2 runs"], doses=GUT, time_unit="hours")
    assert (doses(first), samples(first)) == ([(0, 9), (24, 9)], [(25.5, 5)])
    assert (doses(second), samples(second)) == ([(48, 7)], [(50, 4)])
    with pytest.raises(ValueError, match="'ii' needs a unit"):
        read(content.replace(" (d)", ""), doses=GUT)


@pytest.mark.parametrize(
    "heading, labels, options, names",
    [
        ("dvid", ".12", {}, ("dv1", "dv2")),
        ("dvid", "012", {"names": {"dv1": "c", "dv2": "e"}}, ("c", "e")),
        ("dvid", "112", {"long": "dvid"}, ("1", "2")),
        ("dvid", "112", {"columns": "dv"}, ("dv1", "dv2")),
        ("cmt", "123", {}, ("dv2", "dv3")),
        ("DVID", "cce", {}, ("c", "e")),
        ("kind", ["", "c", "e"], {"long": ("kind", "dv"), "columns": ["c", "e"]}, ("c", "e")),
        ("analyte", ["drug", "c", "e"], {}, ("c", "e")),
    ],
)
def test_two_outputs(read, heading, labels, options, names):
    body = "0,.,99,{2},70 / 0,9,.,{0},70 / 1,.,5,{1},70 / 2,.,4,{1},70 / 2,.,80,{2},70"
    notes = [CONSTANT] + ["names the components"] * ("long" not in options)
    content = lines(f"t,amt,dv,{heading},wt / " + body.format(*labels))
    data = read(content, notes, doses=GUT, **options)
    assert dict(zip(data.names, (samples(data, 0), samples(data, 1)))) == {
        names[0]: [(1, 5), (2, 4)],
        names[1]: [(0, 99), (2, 80)],
    }
    assert doses(data) == [(0, 9)] and constant(data, "wt") == (0, 70)


def test_two_routes_and_times_of_their_own(read):
    routes = {"gut": "oral", "c": "iv"}
    content = lines("t,oral,iv (mg),cmt,c (mg/l) / 0,9,,1, / 1,,3,2, / 2,,,2,5")
    data = read(content, ["added as it is"], doses=routes)
    assert (doses(data), doses(data, "c")) == ([(0, 9)], [(1, 3)])
    content = lines("c,amt,t,s / 5,9,1,0 / 4,,2, / 3,,3,")
    data = read(content, doses=GUT, time={"c": "t", "amt": "s"})
    assert doses(data) == [(0, 9)] and samples(data) == [(1, 5), (2, 4), (3, 3)]


@pytest.mark.parametrize(
    "content, sides",
    [
        ("t,amt,dv,cens / 0,9,., / 1,.,5,-1 / 2,.,3,0 / 3,.,0.5,1", [1, 0, -1]),
        ("t,amt,dv,BLQ / 0,9,.,0 / 1,.,5,0 / 2,.,3,0 / 3,.,0.5,1", [0, 0, -1]),
        ("t,amt,dv,blq,lloq / 0,9,.,,0.5 / 1,.,5,0,0.5 / 2,.,3,0,0.5 / 3,.,.,1,0.5", [0, 0, -1]),
        ("t,amt,dv,blq / 0,9,.,0 / 1,.,5,0 / 2,.,3,0 / 3,.,<0.5,1", [0, 0, -1]),
        ("t,amt,dv,blq,lloq / 0,9,.,, / 1,.,5,0, / 2,.,3,0, / 3,.,.,1,0.5", [0, 0, -1]),
    ],
)
def test_flags_of_limits(read, content, sides):
    data = read(lines(content), [LIMIT], doses=GUT)
    assert samples(data) == [(1, 5), (2, 3), (3, 0.5)] and data.censored[:, 0].tolist() == sides


@pytest.mark.parametrize(
    "content, message",
    [
        ("t,amt,c,RATE / 0,9,, / 1,,5,3", "line 3, column 'RATE': '3' belongs to a dose"),
        ("t,amt,c,evid / 0,9,,10101 / 1,,5,0", "line 2, column 'evid': '10101' codes an infusion"),
        ("t,amt,c,ss / 0,9,,1 / 1,,5,", "line 2, column 'ss': '1' needs an interval"),
        ("t,amt,c,evid / 0,9,,5 / 1,,5,0", "line 2, column 'evid': '5' is an unknown event"),
        ("t,amt,c,evid / 0,9,,1 / 1,,5,0 / 2,,,1", "line 4, column 'evid': '1' marks a dose"),
        ("t,amt,c,evid / 0,9,,0 / 1,,5,0", "line 2, column 'amt': '9' is an amount, but"),
        ("t,amt,c,cmt / 0,9,,1 / 1,9,,2 / 2,,5,2", "column 'cmt' sends doses into 1, 2"),
        ("t,amt,c,evid / 0,9,,101 / 1,9,,201 / 2,,5,0", "column 'evid' sends doses into 1, 2"),
        ("t,amt,c,addl / 0,9,,2 / 1,,5,", "line 2, column 'addl': '2' repeats a dose, which"),
        ("t,amt,c,addl,ii / 0,9,,1.5,1 / 1,,5,,", "line 2, column 'addl': '1.5' must count"),
        ("t,amt,c,blq / 0,9,, / 1,,5,0 / 2,,0,1", "line 4, column 'blq': '1' marks a limit"),
        ("t,amt,c,e,blq / 0,9,,, / 1,,5,2,0 / 2,,1,3,1", "line 4, column 'blq': '1' may belong"),
        ("t,amt,c,dvid / 0,9,,. / 1,,5,1 / 2,,4,2 / 3,,3,.", "line 5, column 'dvid': '.' does not"),
        ("C,t,amt,dv / .,0,9,. / C,1,.,5 / .,2,.,4", "line 3, column 'C': 'C' marks a row"),
        (
            "t,amt,c,e / 0,9,, / 1,,5,2 / 2,,BLQ,3 / 3,,BLQ,4",
            "line 4, column 'c': 'BLQ' is a limit",
        ),
        ("t,amt,c / 0,<9, / 1,,5 / 2,3,4", "line 2, column 'amt': '<9' is a limit"),
        ("t,amt,c / 0,9, / ,9, / 1,,5", "line 3, column 'amt': '9' has no time"),
        ("t,amt,c,mdv / 0,9,1,0 / 0,9,2,0 / 1,,5,0", "line 3, column 'amt': '9' is a second dose"),
        ("t,amt,c,evid,CMT / 0,9,,1,1 / 1,,5,0,2 / 1,,,2,-2", "line 4, column 'CMT': '-2' empties"),
        ("t,amt,c,CMT / 0,9,,1 / 1,,5,-2 / 2,,4,-2", "line 3, column 'CMT': '-2' empties"),
        ("t,amt,c,cens,LIMIT / 0,9,,, / 1,,5,0, / 2,,1,1,0", "line 4, column 'LIMIT': '0' bounds"),
        ("t,amt,c,LIMIT / 0,9,, / 1,,5, / 2,,4, / 3,,<1,0", "line 5, column 'LIMIT': '0' bounds"),
        ("ID,t,amt,c / 1,0,9, / 1,1,,5 / 2,0,9, / 2,1,,4 / 1,2,8, / 1,3,,6", "line 6, column 'ID'"),
        ("ID,t,amt,c / 1,0,9, / 1,1,,5 / 2,0,9, / 2,1,,4 / 1,0,,1 / 1,1,,1", "line 6, column 'ID'"),
        ("DATE,TIME,amt,c / 1,0,9, / 1,30,,5 / 4,2,,4", "line 3, column 'TIME': '30' is no hour"),
        ("DATE,TIME,amt,c / 1,8,9, / ,9,,5 / 2,8,,4", "line 3, column 'DATE': '' gives no day"),
        ("t,amt,c / 0,9, / 1,,5 / 0,8, / 1,,4", "line 4, column 'amt': '8' is a second dose"),
        ("t,amt,c / 0,9, / 1,,5 / 2,,4 / 3,,3 / 1,,6 / 2,,5", "time starts again in line 6"),
        ("t,dose,c / 0,9, / 1,,5", "the option doses names 'amt'"),
    ],
)
def test_what_is_refused(read, content, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(lines(content), doses=GUT)


def test_a_limit_without_a_flag_is_told(read):
    content = lines("t,amt,c,lloq / 0,9,,1 / 1,,5,1 / 2,,0.5,1")
    assert read(content, ["line 4, column 'c': '0.5' lies below"], doses=GUT).censored is None


def test_a_column_that_is_asked_for_is_no_bookkeeping(read):
    assert read(lines("t,amt,rate / 0,9, / 1,,5"), doses=GUT, columns="rate").names == ("rate",)


def test_a_subject_without_samples_is_skipped(tmp_path):
    (tmp_path / "a.csv").write_text(
        lines("id,t,amt,c / z,0,9, / z,1,,5 / y,0,9, / a,0,9, / a,2,,4")
    )
    with pytest.warns(TableNote, match=r"no sample after their start: y \(line 4\)"):
        assert list(labelled_runs(tmp_path / "a.csv", run="id", doses=GUT)) == ["z", "a"]


def test_without_the_option_a_table_points_to_it(read):
    content = lines("t,amt,dv,evid / 0,9,0,1 / 1,0,5,0 / 2,0,4,0")
    assert read(content, ["--doses COMPONENT=amt"]).names == ("amt", "dv", "evid")
    with pytest.raises(ValueError, match="--doses COMPONENT=amt"):
        read(content.replace("4", "four"))
    with pytest.raises(TypeError, match="doses must map"):
        read(content, doses="amt")


def check_a_random_trial(seed, path):
    """Write known doses, samples and weights in one of many styles, and read them."""
    random = np.random.default_rng(seed)
    pick = lambda *choices: choices[random.integers(len(choices))]
    flag, blank, delimiter = pick("EVID", "MDV", ""), pick(".", "NA"), pick(",", ";", "\t", " ")
    no_amount, no_value = pick(blank, 0), pick(blank, 0) if flag else blank
    repeats_weight, use_addl, hours = pick(True, False), pick(True, False), pick(1, 24)
    rows, truth = [], []
    for subject in random.permutation(20)[: random.integers(2, 5)]:
        weight, amount, start = random.integers(40, 99), random.integers(1, 500), pick(0, 6)
        given = [start + 12 * k for k in range(random.integers(0 if truth else 1, 4))]
        ts = np.sort(random.choice(np.arange(7, 40), random.integers(2, 6), replace=False))
        ys = np.maximum(random.choice(np.arange(1, 400), len(ts), replace=False), 50) / 4
        ys[-1] = 200
        events = [(t, no_amount, "<12.5" if y == 12.5 else y, 0, 0) for t, y in zip(ts, ys)]
        further = len(given) - 1 if use_addl else 0
        events += [(t, amount, no_value, 1, further) for t in given[: 1 if use_addl else None]]
        events.sort(key=lambda event: (event[0], event[3]))  # a trough stands above its dose
        for k, (t, amt, dv, is_dose, addl) in enumerate(events):
            row = {"ID": subject, "TIME[h]": t, "AMT": amt, "CONC": dv, "ADDL": addl, "II": 12}
            row["WT"] = weight if repeats_weight or k == 0 else blank
            rows.append(row | ({flag: is_dose} if flag else {}))
        truth.append((np.array(given) / hours, amount, ts / hours, ys, weight))
    order = random.permutation(list(rows[0]))
    pd.DataFrame(rows, dtype=object)[order].to_csv(path, sep=delimiter, index=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TableNote)
        unit = "days" if hours == 24 else None
        runs = rc.read_table(path, run="ID", doses={"gut": "AMT"}, time_unit=unit)
    for run, (given, amount, ts, ys, weight) in zip(runs, truth, strict=True):
        assert run.names == ("CONC",)
        assert_allclose(doses(run), [(t, amount) for t in given])
        assert_allclose(samples(run), list(zip(ts, ys)))
        sides = np.zeros(len(ts)) if run.censored is None else run.censored[:, 0]
        assert_array_equal(sides, -1 * (ys == 12.5))
        assert_allclose(constant(run, "WT"), (min([*given, *ts]), weight))


@given(seed=st.integers(0, 10**6))
def test_a_trial_comes_back_however_it_is_written(tmp_path_factory, seed):
    check_a_random_trial(seed, tmp_path_factory.mktemp("trial") / "trial.csv")
