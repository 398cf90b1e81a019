import numpy as np
import pytest
from scipy import stats

from tests.support.scenarios import BEYOND_THE_PAPER, NO_EFFECT, assume, plan, scenario
from tests.support.service import faults, ok
from tests.support.shared import reference

TOLERANCES = {"noncentrality": 2e-3, "events": 0.05, "extension": 0.05}


@pytest.fixture
def power(stateless):
    return lambda body: ok(stateless.post("/v1/power", json=body))


@pytest.fixture
def size(stateless):
    return lambda body, **more: stateless.post("/v1/sample-size", json=body | {"power": 0.8} | more)


def paper_scenario(tables, number, family="pocock", ratios=(1, 1, 1), **accrual):
    hazards = [
        h | {"hazard_ratio": r}
        for h, r in zip(tables["scenarios"][str(number)]["hazards"], ratios, strict=True)
    ]
    return scenario({"hazards": hazards}, plan(2.5, 5, duration=3, **accrual), boundary={"family": family})


def test_the_reference_cases(stateless):
    for case in reference("planning"):
        found, expected = ok(stateless.post(case["route"], json=case["request"])), case["expected"]
        pairs = [(found, expected), *zip(found["stages"], expected.pop("stages", []), strict=False)]
        for result, values in pairs:
            for field, value in values.items():
                assert result[field] == pytest.approx(value, abs=TOLERANCES.get(field, 2e-4)), case["about"]


def test_table_1_of_the_paper(power):
    tables = reference("paper_tables")
    for number, given in tables["scenarios"].items():
        stages = power(paper_scenario(tables, number, patients=1000))["stages"]
        for stage, shares in zip(stages, given["share_with_event"], strict=True):
            assert {name: count / 1000 for name, count in stage["events"].items()} == pytest.approx(
                shares, abs=0.001
            )


def test_table_3_of_the_paper(size):
    tables = reference("paper_tables")
    assert len(tables["sample_sizes"]) == 54
    for row in tables["sample_sizes"]:
        found = ok(size(paper_scenario(tables, row["scenario"], row["family"], row["hazard_ratios"])))
        assert found["patients_per_arm"] == [row["patients_per_arm"]] * 2, row


# By hand. The first is e^-1.5 (1 + 0.2 * 5), the third exp(-0.2 * 2^0.8 - 0.1 * 2^1.5).
@pytest.mark.parametrize(
    ("rates", "endpoint", "time", "survival"),
    [
        ([0.2, 0.1, 0.3], "OS", 5, 0.446260),
        ([0.2, {"rate": [0, 0.1], "breaks": [3]}, {"rate": [0, 0.3], "breaks": [3]}], "OS", 3, 1),
        ([{"rate": 0.2, "shape": 0.8}, {"rate": 0.1, "shape": 1.5}, 1], "PFS", 2, 0.532026),
        ([0.2, {"rate": [0, 0.1], "breaks": [3]}, {"rate": [0, 0.3], "breaks": [3]}], "OS", 5, 0.669289),
    ],
)
def test_survival_under_awkward_hazards(power, rates, endpoint, time, survival):
    # All enter at once, so that the events by the look are the distribution function.
    body = scenario(assume(rates, (1, 1, 1)), plan(time, patients=1000, duration=1e-6), stages=1)
    assert 1 - power(body)["stages"][0]["events"][endpoint] / 1000 == pytest.approx(survival, abs=1e-6)


@pytest.mark.parametrize("stages", [1, 2, 5, 10])
@pytest.mark.parametrize("combination", ["inverse_normal", "fisher"])
def test_with_no_effect_the_power_is_alpha(power, stages, combination):
    futility = {"p_values": [0.8] * (stages - 1), "binding": True}
    design = {"stages": stages, "combination": combination, "boundary": {"family": "spending_pocock"}}
    body = scenario(NO_EFFECT, plan(*np.linspace(36, 8, stages)[::-1]), futility=futility, **design)
    assert power(body)["power"] == pytest.approx(0.05, abs=1e-7)


@pytest.mark.parametrize("name", ["three stages", "Fisher", "three arms"])
def test_the_integration_agrees_with_drawing_the_statistics(power, stateless, name):
    body = BEYOND_THE_PAPER[name]
    found, runs = power(body), 400_000
    design = {k: v for k, v in body["design"].items() if k not in ("time_unit", "arms")}
    critical = ok(stateless.post("/v1/boundaries", json=design))["critical_values"]
    futility = [*design.get("futility", {"p_values": [1]})["p_values"], 1]
    rng, running, p_values, duration = np.random.default_rng(0), np.ones(runs, bool), [], 0
    for stage, bound, futile in zip(found["stages"], critical, futility, strict=True):
        df = len(stage["drift"])
        p_values.append(stats.chi2.sf(rng.noncentral_chisquare(df, stage["noncentrality"], runs), df))
        z = stats.norm.isf(p_values).sum(axis=0) / np.sqrt(len(p_values))
        fisher = design.get("combination") == "fisher"
        rejects = running & (np.prod(p_values, axis=0) <= bound if fisher else z >= bound)
        stops = running & ~rejects & ((p_values[-1] if fisher else stats.norm.sf(z)) > futile)
        assert (rejects.mean(), stops.mean()) == pytest.approx(
            (stage["reject_probability"], stage["futility_probability"]), abs=2 / np.sqrt(runs)
        )
        duration = np.where(running, stage["time"], duration)
        running &= ~rejects & ~stops
    assert duration.mean() == pytest.approx(
        found["expected_duration"], abs=4 * duration.std() / np.sqrt(runs)
    )


def test_one_endpoint_with_a_small_effect_gives_schoenfelds_formula(power):
    assumptions = assume([0.05], [0.98], [("alive", "dead")])
    (stage,) = power(scenario(assumptions, plan(36), model="single_event", stages=1))["stages"]
    assert stage["noncentrality"] == pytest.approx(stage["events"]["OS"] * np.log(0.98) ** 2 / 4, rel=1e-4)


def test_every_kind_of_look_agrees(power):
    by_time = power(scenario(planned=plan(12, 36)))
    assert power(scenario(planned=plan(12, {"after_accrual": 12}))) == by_time
    dated = power(scenario(planned=plan({"date": "2026-01-01"}, 36) | {"start": "2025-01-01"}))["stages"]
    assert (dated[0]["time"], dated[0]["date"], dated[1]["date"]) == (
        365 / 30.4375,
        "2026-01-01",
        "2028-01-02",
    )
    last = power(scenario(planned=plan(12, {"events": {"OS": 400, "PFS": 10}})))["stages"][-1]
    assert last["events"]["OS"] == pytest.approx(400, abs=0.001)


@pytest.mark.parametrize(
    ("unknown", "planned"),
    [
        ("patients", plan(duration=24)),
        ("patients", plan(rate=[1, 3], breaks=[6], duration=24)),
        ("accrual_duration", plan(rate=[5, 15], breaks=[6])),
        ("accrual_duration", plan({"events": {"OS": 200}}, {"after_accrual": 12}, rate=15)),
        ("follow_up", plan(rate=22, duration=24)),
    ],
)
def test_the_solved_plan_just_reaches_the_power(power, size, unknown, planned):
    body = scenario(assume(allocation=[2, 3]), planned)
    found = ok(size(body, solve_for=unknown))
    assert power(body | {"plan": found["plan"]})["power"] == pytest.approx(found["power"])
    assert 0.8 <= found["power"] < 0.802
    assert found["patients"] == pytest.approx(sum(found["patients_per_arm"]), abs=1)


def test_nobody_is_accrued_after_the_final_look(size):
    found = ok(size(scenario(planned=plan(6, 12, duration=24))))
    assert (found["accrual_duration"], found["stages"][-1]["patients"]) == (
        12,
        pytest.approx(found["patients"]),
    )
    assert [warning["code"] for warning in found["warnings"]] == ["accrual_shortened"]


def test_the_size_for_each_endpoint_alone(size):
    body = scenario(assume(ratios=(0.6, 1, 1)), plan(duration=24))
    found = ok(size(body))
    model = {"states": ["stable", "progressed", "dead"], "endpoints": {"PFS": ["progressed", "dead"]}}
    model["transitions"] = [[h["from"], h["to"]] for h in body["assumptions"]["hazards"]]
    alone = ok(size(body | {"design": body["design"] | {"model": model}}))
    assert found["single_endpoint"]["PFS"]["patients"] == alone["patients"] < found["patients"]
    assert found["single_endpoint"]["OS"] is None


@pytest.mark.parametrize(
    ("body", "pointer", "cause"),
    [
        (scenario({"hazards": assume()["hazards"][:2]}), "/assumptions/hazards", "progressed -> dead"),
        (scenario(assume(ratios=([1, 2], 1, 1))), "/assumptions/hazards/0/hazard_ratio", "1 value"),
        (scenario(arms=["a", "b", "c"]), "/assumptions/hazards/0/hazard_ratio", "by arm"),
        (
            scenario(planned=plan(2, 36, rate=[0, 20], breaks=[3], duration=24)),
            "/plan/looks/0",
            "before any accrual",
        ),
        (scenario(planned=plan(18, {"events": {"OS": 480}})), "/plan/looks/1", "out of reach"),
        (scenario(planned=plan(18, {"events": {"OS": 10}})), "/plan/looks/1", "no later than"),
        (scenario(planned=plan(18, {"date": "2027-01-01"})), "/plan/looks/1/date", "start"),
        (scenario(planned=plan(18)), "/plan/looks", "one look for each"),
    ],
)
def test_an_impossible_plan_is_refused_with_its_cause(stateless, body, pointer, cause):
    assert cause in faults(stateless.post("/v1/power", json=body))[pointer]


@pytest.mark.parametrize("unknown", ["patients", "accrual_duration", "follow_up"])
def test_a_power_out_of_reach(size, unknown):
    assert "best found is 0.050" in faults(size(scenario(NO_EFFECT), solve_for=unknown))["/power"]


def test_warnings(power):
    body = scenario(assume(ratios=(1.5, 1, 1)), plan(2, 20, patients=100, duration=24))
    codes = [warning["code"] for warning in power(body)["warnings"]]
    assert codes == ["sparse_stage", "small_trial", "accrual_outlasts_trial", "favours_control"]


def test_medians_give_hazards_with_those_medians(stateless, power):
    arms = {"old": (6, 18, 0.15), "new": (9, 12, 0.4)}
    body = {
        "arms": {
            k: dict(zip(("median_pfs", "median_os", "death_share"), v, strict=True)) for k, v in arms.items()
        }
    }
    assumptions = ok(stateless.post("/v1/assumptions-from-medians", json=body))["assumptions"]
    for arm, (pfs, os, share) in enumerate(arms.values()):
        a, b, c = (h["rate"] * h["hazard_ratio"] ** arm for h in assumptions["hazards"])
        alive = np.exp(-(a + b) * os) + a / (a + b - c) * (np.exp(-c * os) - np.exp(-(a + b) * os))
        assert (np.log(2) / (a + b), b / (a + b), alive) == pytest.approx((pfs, share, 0.5))
    implied = power(scenario(assumptions))["medians"]["experimental"]
    assert implied == pytest.approx({"PFS": 9, "OS": 12}, rel=1e-4)


@pytest.mark.parametrize(("median_os", "share"), [(5, 0.1), (40, 0.8)])
def test_medians_that_no_model_has(stateless, median_os, share):
    arm = {"median_pfs": 6, "median_os": median_os, "death_share": share}
    response = stateless.post("/v1/assumptions-from-medians", json={"arms": {"a": arm, "b": arm}})
    assert "No such model" in faults(response)["/arms/a/median_os"]
