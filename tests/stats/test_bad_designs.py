"""Easy mistakes in `stagewise.stats` raise a ValueError that names the fix."""

import numpy as np
import pytest

from stagewise import stats

MODEL = stats.PRESETS["illness_death"]
TEST, TWO = stats.LogRank(MODEL), stats.Combination("inverse_normal", (0.5, 1))
DESIGN = stats.Design(TEST, stats.Sequential(TWO))
OUTLOOK = stats.PlannedOutlook(TEST, stats.Assumptions((stats.Hazard((0.1,), ((0.7,),)),) * 3))
PLAN = stats.Plan(stats.Accrual((20,), 24), (stats.AtTime(18), stats.AtTime(36)))


def patients(*arms, path=(1,)):
    times = tuple(range(1, len(path) + 1))
    return stats.gather([stats.History(arm, stats.Path(times, path), 5.0) for arm in arms])


MISTAKES = {
    "Code the arms from 0: 0 for 'control', 1": lambda: stats.log_rank_score(TEST, patients(1, 2)),
    "has the arm 2": lambda: stats.analyse(DESIGN, patients(1, 2)),
    "no state 3": lambda: stats.log_rank_score(TEST, patients(0, 1, path=(3,))),
    "moves dead -> progressed": lambda: stats.log_rank_score(TEST, patients(0, 1, path=(2, 1))),
    r"cut\(histories, cutoff\).histories": lambda: stats.log_rank_score(TEST, stats.cut(patients(0), 1)),
    "'Pocock'. Use one of: 'obrien_fleming', 'pocock'": lambda: stats.Boundary("Pocock"),
    "cannot take the parameter": lambda: stats.Boundary("pocock", 0.25),
    "rho must be positive": lambda: stats.Boundary("spending_kim_demets"),
    "needs the cumulative alpha": lambda: stats.Boundary("spending_custom"),
    "end at alpha": lambda: stats.Sequential(TWO, 0.05, stats.Boundary("spending_custom", 0, (0.01, 0.025))),
    "'efron'. Use one of: 'breslow', 'hypergeometric'": lambda: stats.LogRank(MODEL, ties="efron"),
    "hits cannot be 'every'": lambda: stats.LogRank(MODEL, hits="every"),
    "unknown_state cannot be 'drop'": lambda: stats.LogRank(MODEL, unknown_state="drop"),
    "Give a Model": lambda: stats.LogRank("illness_death"),
    "two or more arms": lambda: stats.LogRank(MODEL, arms=("a", "a")),
    "'Fisher'. Use one of": lambda: stats.Combination("Fisher", (0.5, 1)),
    "end at 1": lambda: stats.Combination("fisher", (50, 100)),
    "must rise": lambda: stats.Combination("fisher", (0.5, 0.5, 1)),
    "0.05 for 5%": lambda: stats.Sequential(TWO, alpha=5),
    "one for each interim look": lambda: stats.Sequential(TWO, futility=(0.5, 0.5)),
    "in that order": lambda: stats.Design(stats.Sequential(TWO), TEST),
    "later than the one before": lambda: stats.analyse(DESIGN, patients(0, 1), (9, 3)),
    "at most that many cut-offs": lambda: stats.analyse(DESIGN, patients(0, 1), (1, 2, 3)),
    "0.9 for 90%": lambda: stats.solve_size(OUTLOOK, DESIGN.bounds, PLAN, 90, "patients", 1000),
    "cannot be 'n'": lambda: stats.solve_size(OUTLOOK, DESIGN.bounds, PLAN, 0.9, "n", 1000),
    r"Give log\(p\)": lambda: stats.project(OUTLOOK, DESIGN.bounds, PLAN, stats.Interim((0.2,), 18)),
    "one look for each": lambda: stats.project(
        OUTLOOK, DESIGN.bounds, stats.Plan(PLAN.accrual, PLAN.looks[1:])
    ),
    "such as 0.8": lambda: stats.Rule(80, 50, 3, 30),
    "cannot be 'patients'": lambda: stats.Rule(0.8, 0.5, 3, 30, extend="patients"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()


def test_lists_serve_as_tuples():
    design = stats.Sequential(stats.Combination("inverse_normal", [0.5, 1]), 0.025, futility=[0.5])
    # O'Brien and Fleming's bounds for two looks, from Jennison and Turnbull's Table 2.3.
    assert stats.boundaries(design).critical_values == pytest.approx(1.977 * np.sqrt([2, 1]), abs=1e-3)
