"""The table of stages, with attempts whose results are made up."""

import numpy as np

from jaxrecon._optimise.stages import STAGES
from jaxrecon._optimise.standing import Facts, Result, Standing

MEASURED = Facts(300, False, 40.0, True, True, True, False)
HIDDEN = MEASURED._replace(is_measured=False)
WIDE = HIDDEN._replace(is_wide=True)
FAR = Result(is_far=True)


def poor(merit, **others):
    return Result(merit, 100.0, is_solution=True, converged=True)._replace(**others)


def fair(merit, **others):
    """It is not poor, but its residuals have a pattern."""
    return poor(merit, is_poor=False, explains=True, **others)


def good(merit, **others):
    return fair(merit, leaves_only_noise=True, **others)


def walk(facts, results, otherwise=None):
    """Return the stages that are made, and the one whose fit is kept."""
    names, stages, made, kept = list(STAGES), tuple(STAGES.values()), [], None
    standing = Standing.first(stages, facts, False, float)
    while (row := int(standing.row)) < len(stages):
        made.append(names[row])
        result = results.get(names[row], otherwise or Result())
        result = result.pop(0) if isinstance(result, list) else result
        result = result._replace(converged=result.converged and not stages[row].is_rough)
        standing, is_better = standing.after(stages, stages[row], facts, result)
        kept = names[row] if is_better else kept
    return made, kept


def test_a_good_start_costs_one_attempt():
    for facts in (MEASURED, HIDDEN, WIDE):
        assert walk(facts, {"quick": good(10)}) == (["quick"], "quick")


def test_a_pattern_is_accepted_once_a_second_attempt_agrees():
    results = {"quick": fair(10), "open gaps": fair(9.995)}
    assert walk(MEASURED, results) == (["quick", "open gaps"], "quick")
    assert walk(MEASURED, {"quick": fair(10, was_start=True)})[0] == ["quick"]


def test_a_far_start_goes_on_to_what_suits_its_data():
    assert walk(MEASURED, {"quick": FAR}, good(10))[0] == ["quick", "open gaps"]
    assert walk(HIDDEN, {"quick": FAR}, good(10))[0] == ["quick", "growing window"]


def test_a_slow_descent_gives_way_to_open_gaps_where_it_can_and_else_goes_on():
    slow = dict.fromkeys(["quick", "single shooting"], poor(50, converged=False))
    assert walk(MEASURED, slow, good(10))[0] == [*slow, "open gaps"]
    assert walk(WIDE, slow, good(10))[0] == [*slow, "more single shooting"]
    assert "single shooting" not in walk(HIDDEN._replace(max_steps=5), slow)[0]


def test_a_chaotic_solution_with_hidden_states_is_left_to_closed_gaps():
    made, kept = walk(HIDDEN, {"closed gaps": good(10)})
    assert made[-1] == kept == "closed gaps" and "growing window" not in made


def test_an_attempt_that_meets_stiffness_is_made_once_more():
    stiff = poor(50, converged=False, is_stiff=True)
    made, _ = walk(MEASURED, {"quick": FAR, "open gaps": [stiff, stiff], "regression": good(10)})
    assert made == ["quick", "open gaps", "open gaps", "regression"]


def test_a_fit_that_strays_gives_way_only_to_a_careful_one():
    careful = "careful single shooting"
    results = {"quick": fair(10, strays=True), careful: good(12)}
    assert walk(MEASURED, results, poor(90))[1] == careful
    results[careful] = Result()
    assert (
        walk(
            MEASURED._replace(max_steps=20),
            results | {"careful open gaps": Result(), "careful regression": Result()},
            poor(90),
        )[1]
        == "quick"
    )


def test_a_poor_fit_is_tried_at_other_paces_unless_few_steps_were_asked_for():
    results = {"4 times slower": good(10), "finish the pace": good(10.1)}
    made, kept = walk(MEASURED, results, poor(90))
    assert made[-3:] == ["the same pace", "4 times slower", "finish the pace"]
    assert kept == "finish the pace"
    assert walk(MEASURED._replace(max_steps=30), results, poor(90))[0] == ["quick", "open gaps"]


def test_hops_end_after_two_returns_or_when_patience_runs_out():
    results = {"quick": FAR, "hop from the start": fair(30)}
    made, kept = walk(WIDE, results, good(10))
    assert made[1:] == ["hop from the start", "hop from the middle", *["random hops"] * 2, kept]
    assert kept == "finish the hops"
    assert walk(WIDE, results, fair(10))[0].count("random hops") == 4 * 300 // 100


def test_a_search_does_not_go_back_to_its_start_unless_its_fit_is_poor():
    stalled = {"quick": FAR, "hop from the middle": fair(10)}
    stalled["finish the hops"] = fair(10, converged=False)
    assert walk(WIDE, stalled, Result(steps=100.0))[0][-1] == "finish the hops"
    made, _ = walk(WIDE, {"quick": FAR, "hop from the middle": poor(10)}, Result(steps=100.0))
    assert "growing window" in made and "careful single shooting" not in made
    assert "careful single shooting" in walk(WIDE, {"quick": FAR}, Result(steps=100.0))[0]


def test_whatever_the_results_it_ends_and_keeps_no_rough_fit_that_it_could_finish():
    random = np.random.default_rng(0)
    draw = lambda: random.choice([poor, fair, good])(random.uniform(0, 3))
    for facts in [MEASURED, HIDDEN, WIDE] * 4:
        results = {name: [draw() for _ in range(40)] for name in STAGES}
        made, kept = walk(facts, results | {"quick": FAR})
        assert not STAGES[kept].is_rough and len(made) <= len(STAGES) + 10 * 300 // 100


def test_no_steps_and_skipped_stages_make_no_attempt():
    assert walk(MEASURED._replace(max_steps=0), {}) == ([], None)
    skipped = np.array([name == "quick" for name in STAGES])
    assert walk(MEASURED._replace(skipped=skipped), {}, good(1))[0] == ["single shooting"]
