"""A claim's bounds and repeated p-values against rpact, on the stagewise scores of R's survdiff."""

import pytest

from tests.support.claims import CLAIMS
from tests.support.service import ok

DESIGN = {
    "time_unit": "days",
    "information_rates": [0.4, 0.7, 1],
    "boundary": {"family": "spending_obrien_fleming"},
    "test": CLAIMS["test"] | {"ties": "hypergeometric"},
    "claims": [
        {"endpoint": "PFS", "share": 0.2, "information_rates": [0.65, 1]},
        {"endpoint": "OS", "share": 0.8},
    ],
}


def patient(i):
    treated = i % 3 > 0
    progressed = 1 + i * 37 % 101 * (3 if treated else 2)
    dead = progressed + 1 + i * 53 % 211
    return {
        "id": str(i),
        "arm": "experimental" if treated else "control",
        "stratum": str(i % 2),
        "entry": 2 * i,
        "transitions": [{"to": "progressed", "time": progressed}, {"to": "dead", "time": dead}],
        "follow_up": dead,
    }


# i <- 1:150; a <- i %% 3 > 0; s <- i %% 2; pfs <- 1 + (i * 37) %% 101 * (2 + a); os <- pfs + 1 + (i * 53) %% 211
# score <- function(cut, t) {
#   f <- survdiff(Surv(pmin(t, cut - 2 * i), t <= cut - 2 * i) ~ a + strata(s), subset = 2 * i <= cut)
#   c(sum(f$obs[2, ] - f$exp[2, ]), f$var[2, 2]) }
# uv <- sapply(c(250, 380, 520)[seq_along(rates)], score, t); z <- -diff(c(0, uv[1, ])) / sqrt(diff(c(0, uv[2, ])))
# design <- getDesignInverseNormal(typeOfDesign = "asOF", informationRates = rates, alpha = level)
# design$criticalValues
# n <- length(z); getRepeatedPValues(getStageResults(design,
#   getDataset(events = rep(50, n), logRanks = z, allocationRatios = rep(1, n))))
Z = [[2.0588209, 2.71939894], [1.46362795, 1.19205976, 1.64439598]]
REPEATED_P = [[0.0602072929, 0.00054745429], [0.254588618, 0.0710429188, 0.0069866504]]
BOUNDS = {
    0.005: [3.29151453, 2.58735328],  # With the rates of PFS; the others with those of OS.
    0.02: [3.49750828, 2.55252384, 2.08986335],
    0.025: [3.35686936, 2.44454228, 2.00053907],
}


def test_bounds_and_repeated_p_values_are_rpacts(stateless):
    body = {"design": DESIGN, "patients": [patient(i) for i in range(1, 151)], "cutoffs": [250, 380, 520]}
    stages = ok(stateless.post("/v1/analyses", json=body))["stages"]
    for place, (z, repeated) in enumerate(zip(Z, REPEATED_P, strict=True)):
        looks = [stage["claims"][place] for stage in stages[: len(z)]]
        assert [look["z_score"] for look in looks] == pytest.approx(z, abs=1e-7)
        # rpact stops its search for a repeated p-value within 1e-6.
        assert [look["repeated_p_value"] for look in looks] == pytest.approx(repeated, abs=2e-6)
    # PFS is shown at its second look, and OS then has the whole level.
    for stage, place, level in (0, 0, 0.005), (0, 1, 0.02), (1, 1, 0.025):
        claim = stages[stage]["claims"][place]
        assert claim["level"] == pytest.approx(level)
        assert claim["critical_values"] == pytest.approx(BOUNDS[level], abs=1e-5)
