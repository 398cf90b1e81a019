"""Runs a trial with claims on PFS and OS, from the sample size to the last report. The patients are simulated.

python examples/claims.py URL STATISTICIAN_KEY
"""

import json
import random
import sys
from pathlib import Path

from stagewise.client import Client

REQUEST = json.loads((Path(__file__).parent / "claims.json").read_text())
SEED = 12000  # An illustration: it was chosen to give a trial that is extended and goes on to its last look.
RULE = {
    "target": "OS",
    "target_power": 0.9,
    "worthwhile_power": 0.5,
    "min_extension": 6,
    "max_extension": 18,
    "step": 3,
}


def simulated(number, entry):
    """Two in three get the treatment, which does a little less for survival than was assumed."""
    draw, treated = random.Random(SEED + number).expovariate, number % 3 > 0
    stratum, risk = [("ECOG 0", 0.8), ("ECOG 1", 1.25)][number // 3 % 2]
    rates = (0.06, 0.012, 0.052) if treated else (0.1, 0.015, 0.06)
    progression, death, later = (round(draw(rate * risk) + 0.01, 2) for rate in rates)
    moves = (
        {"progressed": progression, "dead": progression + later} if progression < death else {"dead": death}
    )
    return {
        "id": f"{number:04}",
        "arm": "experimental" if treated else "control",
        "stratum": stratum,
        "entry": round(entry, 2),
        "transitions": [{"to": state, "time": time} for state, time in moves.items()],
    }


def look(service, trial, number, cutoff):
    stage = service.record_stage(trial, {"number": number, "cutoff": cutoff})
    print(f"Stage {number} at month {cutoff:g}, {stage.patients} patients")
    for claim in stage.claims:
        low, high = claim.repeated_interval
        standing = f"shown at stage {claim.stage}" if claim.shown else "open" if claim.open else "not shown"
        print(
            f"  {claim.endpoint}: hazard ratio {claim.hazard_ratio:.2f} ({low:.2f} to {high:.2f}), "
            f"z {claim.combined_statistic:.2f} against {claim.critical_value:.2f} at level {claim.level:g}, {standing}"
        )
    return stage


def main(url, key):
    service = Client(url, key)

    def post(path, body):
        return service.request("POST", path, body).json()

    size = post("/sample-size", REQUEST)
    print(f"Size: {size['patients']} patients, {size['patients_per_arm']} by arm")
    for claim in size["claims"]:
        bounds = ", ".join(f"{each['hazard_ratio_bound']:.2f}" for each in claim["stages"])
        print(
            f"  {claim['endpoint']}: power {claim['power_at_share']:.2f} at its share and {claim['power_alone']:.2f} "
            f"alone, bounds at hazard ratios of about {bounds}"
        )

    protocol = {
        "design": REQUEST["design"],
        "assumptions": REQUEST["assumptions"],
        "plan": size["plan"],
        "rule": RULE,
    }
    trial = service.create_trial({"name": "Claims example (simulated patients)", **protocol}).id
    rate = size["patients"] / size["accrual_duration"]

    def accrue(patients):
        """Whole histories are sent at once. Each stage cuts them at its own month."""
        service.send_patients(trial, [simulated(i, (i + 0.5) / rate) for i in range(round(patients))])

    accrue(size["patients"])
    stage = look(service, trial, 1, 24)

    proposal = post(f"/trials/{trial}/recalculations", {"assumptions": "planned"})
    print(
        f"Conditional power for OS: {proposal['curve'][0]['conditional_power']:.2f} as planned, "
        f"{proposal['conditional_power']:.2f} with {proposal['added_patients']:.0f} more patients ({proposal['zone']})"
    )
    if proposal["added_patients"]:
        post(
            f"/trials/{trial}/adaptations",
            {"after_stage": 1, "reason": "As the rule proposes", "plan": proposal["plan"]},
        )
        accrue(proposal["patients"])

    for coming in proposal["stages"]:
        if any(claim.open for claim in stage.claims):
            stage = look(service, trial, coming["number"], round(coming["time"], 2))
    Path("report.html").write_bytes(
        service.request("GET", f"/trials/{trial}/stages/{stage.number}/report").content
    )


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
