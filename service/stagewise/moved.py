"""Public names that have moved, and still import from where they were released."""

import sys
from importlib import import_module
from typing import Any

# The old module, the new one, and the names; "old=new" is one that was also renamed.
MOVED = (
    ("schemas.analysis", "compute.analysis", "analysed run_analysis stage_result to_cutoffs"),
    (
        "schemas.assumptions",
        "compute.assumptions",
        "assumptions_from_medians by_piece from_assumptions to_assumptions",
    ),
    ("schemas.common", "compute.cautions", "cautions cautions_about some"),
    ("schemas.common", "compute.documents", "fault_from parse"),
    (
        "schemas.description",
        "compute.description",
        "NOT_ADJUSTED POOLED describe run_description run_markov_checks",
    ),
    ("schemas.design", "compute.design", "to_design to_model"),
    ("schemas.documents", "compute.documents", "read_json"),
    (
        "schemas.inference",
        "compute.inference",
        "AMOUNTS component_direction conditions direction_of endpoint_claims intersection_tests rejection_region",
    ),
    (
        "schemas.interim",
        "compute.interim",
        "compute_conditional_power compute_recalculation conditional_power_from describe_estimates recalculation_from",
    ),
    (
        "schemas.observed",
        "compute.observed",
        "Progress Setting observed_conditional_power observed_recalculation setting_of",
    ),
    ("schemas.patients", "compute.patients", "Cohort check_count to_cohort unknown_arm"),
    ("schemas.plan", "compute.plan", "date_at from_plan plan_origin to_plan to_rule"),
    ("schemas.power", "compute.power", "Scenario compute_power to_scenario"),
    ("schemas.power", "compute.sample_size", "compute_sample_size"),
    ("schemas.sequential", "compute.sequential", "compute_boundaries to_sequential"),
    ("schemas.simulation", "compute.simulation", "simulated_trial simulation_result to_simulation"),
    ("stats.describe.risk", "stats.describe.risk", "Spells=StaysAtRisk spells_of=stays_at_risk"),
    ("stats.describe.transitions", "stats.describe.transitions", "transition_spells=transition_stays"),
    ("stats.notice", "stats.cautions", "Notice=Caution"),
    ("compute.power", "compute.sample_size", "compute_sample_size"),
    ("stats.stages", "stats.stages", "Claim=Rejection"),
    ("stats.stages", "stats.stage_warnings", "SMALL_ARM small_trial_warnings sparse_warnings"),
)


def keep_moved_names(module: str) -> None:
    """The new module is loaded only when a name is asked for, so the old one stays light."""
    places = {
        name.partition("=")[0]: (f"stagewise.{new}", name.rpartition("=")[2])
        for old, new, names in MOVED
        if f"stagewise.{old}" == module
        for name in names.split()
    }

    def find(name: str) -> Any:
        if name not in places:
            raise AttributeError(f"module '{module}' has no attribute '{name}'")
        new_module, new_name = places[name]
        return getattr(import_module(new_module), new_name)

    # Not written in the module itself, where it would make mypy accept any name.
    vars(sys.modules[module])["__getattr__"] = find
