"""The error rates in docs/validation.md: closed testing, weights, a truth that is not Markov, and scans."""

from itertools import count

from stagewise.validation.cases import weibull_from_progression
from tests.support.scenarios import (
    BEYOND_THE_PAPER,
    DELAYED,
    RECOMMENDED,
    RULE,
    assume,
    plan,
    scenario,
    with_test,
)
from tests.support.simulate import simulate

RUNS, SEEDS = 100_000, count(1)
DESIGNS = [scenario(planned=plan(36), stages=1), scenario(), scenario() | {"rule": RULE}]


def run(body):
    return simulate(body, RUNS, next(SEEDS))


def row(label, shares):
    print("|", " | ".join([label, *(f"{share:.1%}" for share in shares)]), "|", flush=True)


def closed_testing():
    print("One look, two looks, two looks and the rule")
    for ratios, true, false in [((0.6, 1, 1), "OS", "PFS"), ((1, 1, 0.6), "PFS", "OS")]:
        found = [run(body | {"true_assumptions": assume(ratios=ratios)}).endpoints for body in DESIGNS]
        row(f"{ratios}: {true}, which is true", [each[true].power for each in found])
        row(f"{ratios}: {false}, which is false", [each[false].power for each in found])


def semi_markov():
    for ratio in 1, 0.6:
        for shape in 0.5, 0.75, 1, 1.5, 2:
            found = [run(body | weibull_from_progression(shape, ratio)) for body in DESIGNS]
            errors = [each.rejection_rate if ratio == 1 else each.endpoints["OS"].power for each in found]
            row(f"hazard ratio {ratio} for progression, shape {shape}", errors)


def weights():
    print("Type I error, the same with the rule, power")
    alike = {"true_assumptions": {"hazards": [hazard | {"hazard_ratio": 1} for hazard in DELAYED["hazards"]]}}
    late = {name: BEYOND_THE_PAPER[name] for name in ("stepwise weight", "Fleming-Harrington weight")}
    for name, body in ({"no weight": scenario(DELAYED)} | late).items():
        row(name, [run(each).rejection_rate for each in (body | alike, body | alike | {"rule": RULE}, body)])


def like_histories():
    print("By history, two-sided: type I error with two looks, and a false claim on OS with one")
    one_look, two_looks = (with_test(body, compare="history") for body in DESIGNS[:2])
    for shape in 1, 0.5, 2:
        alike, delayed = (weibull_from_progression(shape, ratio) for ratio in (1, 0.6))
        row(
            f"shape {shape}",
            [run(two_looks | alike).rejection_rate, run(one_look | delayed).endpoints["OS"].power],
        )


def os_component_under_scans():
    print("Only progression differs, one look: the recommended test names OS, at 2.5%")
    body = with_test(DESIGNS[0], **RECOMMENDED) | {"true_assumptions": assume(ratios=(0.6, 1, 1))}
    for seed, interval in enumerate([None, 1, 2, 3], 1):
        scans = {"true_scans": interval and {"interval": interval, "jitter": 0.25}}
        row(f"months between scans: {interval}", [simulate(body | scans, RUNS, seed).endpoints["OS"].power])


if __name__ == "__main__":
    closed_testing()
    semi_markov()
    weights()
    like_histories()
    os_component_under_scans()
