"""The figures of docs/worked-example.md were worked by hand. Here the product must agree with them."""

import json
import re
from fractions import Fraction

import pytest

from stagewise import stats
from tests.manual.pages import blocks, prose, tables
from tests.support.process import run
from tests.support.service import ok
from tests.support.shared import ROOT

PAGE = "docs/worked-example.md"
PATIENTS, INTERIM, FINAL, *FIGURES = tables(PAGE)
REQUEST = json.loads((ROOT / "examples/worked-example.json").read_text())
MOVES = {"progressed": "Progression", "dead": "Death"}


def value(cell):
    return float(Fraction(cell.replace("\N{MINUS SIGN}", "-")))


def moves(row):
    return {state: value(row[column]) for state, column in MOVES.items() if row[column]}


def test_the_example_file_holds_the_pages_patients():
    assert REQUEST["patients"] == [
        {
            "id": row["Patient"],
            "arm": row["Arm"],
            "entry": value(row["Entry"]),
            "transitions": [{"to": state, "time": time} for state, time in moves(row).items()],
            "follow_up": value(row["Followed until"]),
        }
        for row in PATIENTS
    ]


@pytest.mark.parametrize(("table", "cutoff"), list(zip((INTERIM, FINAL), REQUEST["cutoffs"], strict=True)))
def test_the_risk_sets(table, cutoff):
    test = stats.LogRank(stats.PRESETS["illness_death"])
    entered = [row for row in PATIENTS if value(row["Entry"]) <= cutoff]
    histories = [
        stats.History(
            arm=test.arms.index(row["Arm"]),
            path=stats.Path(tuple(moves(row).values()), tuple(map(test.model.states.index, moves(row)))),
            end=value(row["Followed until"]),
            entry=value(row["Entry"]),
        )
        for row in entered
    ]
    terms = stats.risk_table(test, stats.cut(stats.gather(histories), cutoff).histories)
    found = {(term.time, term.endpoint): term for term in terms}
    rows = {(value(row["Time"]), name): row for row in table for name in row["Counts for"].split(", ")}
    assert found.keys() == rows.keys()
    for key, row in rows.items():
        term, verb = found[key], {"progressed": "progresses", "dead": "dies"}
        assert (row["Event"], row["State"]) == (
            f"{entered[term.patient]['Patient']} {verb[term.to]}",
            term.state,
        )
        named = [row["Control at risk"].split(), row["Experimental at risk"].split()]
        assert tuple(map(len, named)) == term.at_risk
        assert named == [
            [p["Patient"] for p in entered if p["Arm"] == arm and state_before(p, term.time) == term.state]
            for arm in test.arms
        ]
        assert (value(row["Score"]), value(row["Variance"])) == pytest.approx((*term.score, *term.variance))


def state_before(row, time):
    if value(row["Followed until"]) >= time:
        return ["stable", *(state for state, at in moves(row).items() if at < time)][-1]
    return None


def figures_of(stage, two_sided, by_history):
    found = {
        "Covariance": stage["covariance"][0][1],
        "Stagewise p-value": stage["p_value"],
        "Stagewise z-score": stage["statistic"],
        "Combined statistic": stage["combined_statistic"],
        "Critical value": stage["critical_value"],
        "Decision": stage["decision"],
        "Conditional error": stage["conditional_error"],
        "Two-sided χ²": two_sided["statistic"],
        "Score U, OS, by history": by_history["score"][1],
    }
    for e, name in enumerate(("PFS", "OS")):
        found |= {
            f"Score U, {name}": stage["score"][e],
            f"Variance V, {name}": stage["covariance"][e][e],
            f"ΔU, {name}": stage["score_increment"][e],
            f"ΔV, {name}": stage["covariance_increment"][e][e],
            f"z, {name}": stage["z_scores"][name],
            f"p, {name}": stage["intersections"][e]["p_value"],
            f"Combined statistic, {name}": stage["intersections"][e]["combined_statistic"],
            f"Rejected, {name}": "yes" if stage["endpoints"][e]["rejected"] else "no",
        }
    return found


def test_every_figure_to_its_last_digit(stateless):
    def stages(**options):
        design = REQUEST["design"] | {"test": REQUEST["design"]["test"] | options}
        return ok(stateless.post("/v1/analyses", json=REQUEST | {"design": design}))["stages"]

    found = list(map(figures_of, stages(), stages(alternative="difference"), stages(compare="history")))
    rows, checked = [row for table in FIGURES for row in table], set()
    assert {row["Figure"] for row in rows} == found[0].keys()
    for row in rows:
        cells = [cell for heading, cell in row.items() if heading not in ("Figure", "Calculation")]
        for cell, figures in zip(cells, found, strict=False):
            figure = figures[row["Figure"]]
            written = figure if isinstance(figure, str) else f"{figure:.{len(cell.partition('.')[2])}f}"
            assert cell.replace("\N{MINUS SIGN}", "-") == written, row
            checked.add(written.lstrip("-"))
    assert set(re.findall(r"\d+\.\d{2,}", prose(PAGE))) <= checked


def test_the_command_runs():
    ((_, command),) = blocks(PAGE)
    result = run(*command.split()[1:], cwd=ROOT)
    assert result.returncode == 0, result.stderr
    assert "fewer than 100 patients" in result.stdout
    assert "fewer new events" in result.stdout
