"""A claim's conditional power, against continuing one interim trial many times."""

import numpy as np
import pytest
from scipy.stats import norm

from stagewise import stats
from stagewise.stats.planning.claims import ClaimsOutlook, observed_ordinary, separation_from

RATES, RATIOS = np.array([0.12, 0.015, 0.09]), np.array([0.7, 1.0, 0.85])
ASSUMED = stats.Assumptions(tuple(stats.Hazard((a,), ((b,),)) for a, b in zip(RATES, RATIOS, strict=True)))
DESIGN = stats.Design(
    stats.LogRank(stats.PRESETS["illness_death"], alternative="benefit"),
    stats.Sequential(stats.Combination("inverse_normal", (0.5, 1)), 0.025),
    (stats.Claim(0), stats.Claim(1)),
)
PLAN = stats.Plan(stats.Accrual((12.0,), 24), (stats.AtTime(18), stats.AtTime(30)))
ENTRY = (np.arange(432) + 0.5) / 12  # Until month 36.
ARM = np.arange(432) % 2


def futures(rng, since, progressed):
    """The times of leaving the first state and of death, for patients who are alive at `since` after entry."""
    rates = RATES[:, None] * RATIOS[:, None] ** ARM
    progression, direct, later = rng.exponential(1 / rates)
    leaves = since + np.where(progressed, 0, np.minimum(progression, direct))
    return leaves, leaves + np.where(progressed | (progression < direct), later, 0)


def log_rank(times, cutoff, members):
    """The score and variance from the definition, for data without ties."""
    members = members & (cutoff >= ENTRY)
    seen = np.minimum(times, cutoff - ENTRY)[members]
    order = np.argsort(-seen)
    arm, event = ARM[members][order], (times <= cutoff - ENTRY)[members][order]
    share = (np.cumsum(arm) / np.arange(1, len(arm) + 1))[event]
    return np.array([(arm[event] - share).sum(), (share * (1 - share)).sum()])


def second_stage(times, duration, cutoff, is_separated):
    first, old = log_rank(times, 18, ENTRY <= 18), ENTRY <= 18
    if not is_separated:
        u, v = log_rank(times, cutoff, duration >= ENTRY) - first
        return -u / np.sqrt(v)
    (u, v), planned = log_rank(times, 30, old) - first, log_rank(times, 30, ~old & (ENTRY <= 24))[1]
    new_u, new_v = log_rank(times, cutoff, ~old & (duration >= ENTRY))
    return (-u - np.sqrt(planned / new_v) * new_u) / np.sqrt(v + planned)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("duration", "cutoff"), [(24, 30), (36, 42)])
def test_it_is_the_share_of_continuations_that_cross(seed, duration, cutoff):
    rng = np.random.default_rng(seed)
    leaves, dies = futures(rng, 0, np.False_)
    paths = (
        stats.Path((a, b), (1, 2)) if a < b else stats.Path((b,), (2,))
        for a, b in zip(leaves, dies, strict=True)
    )
    histories = stats.gather(map(stats.History, ARM, paths, dies, ENTRY))
    known = stats.cut(histories, 18).histories
    joint = stats.ObservedOutlook(DESIGN.test, ASSUMED, known, 18, 3)
    z = stats.analyse(DESIGN, histories, [18])[0].confirmation.contribution.z
    separation = separation_from(PLAN, 1, 18) if duration > 24 else None
    outlook = ClaimsOutlook(DESIGN.procedure, joint, observed_ordinary(joint, known), (z,), 18, separation)

    since, found = np.maximum(18 - ENTRY, 0), []
    for _ in range(4000):
        drawn = futures(rng, since, leaves <= since)
        both = [np.where(seen <= since, seen, new) for seen, new in zip((leaves, dies), drawn, strict=True)]
        found.append(
            [second_stage(times, duration, cutoff, e and separation) for e, times in enumerate(both)]
        )
    for claim, scores in enumerate(np.transpose(found)):
        projection = outlook.project(claim, PLAN.accrual.lasting(duration), [cutoff])
        crossed = (z[claim] >= 2.7965) | ((z[claim] + scores) / np.sqrt(2) >= 1.9774)  # O'Brien-Fleming.
        assert outlook.power(claim, projection) == pytest.approx(crossed.mean(), abs=0.03)
        # Where the power is near 0 or 1 that says little, so also the chance of passing the median.
        assert norm.cdf(projection.z[0] - np.median(scores)) == pytest.approx(0.5, abs=0.03)
