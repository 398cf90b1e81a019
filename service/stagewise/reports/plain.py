"""The service's messages in a clinician's words.

A message for a programmer names the field to change. A stage stores its messages for good, so they are reworded here,
as a report is made. Only whole phrases of ours are replaced, so that a user's names stay as they are.
"""

import re

from stagewise.plurals import counted

_PHRASES = {
    # Stages and their data
    "than min_events": "than the design's minimum",
    "With `compare` set to 'history' it does": "A design that compares like histories does",
    "For a fixed-sample test, set `stages` to 1": "A fixed-sample test needs a design with one stage",
    "For a cut on the calendar, give each `entry`": "A cut on the calendar needs each patient's entry",
    "declare the design's `strata`": "list the strata in the design",
    "was 'reject'": "was to reject",
    "was 'not_rejected'": "was not to reject",
    "was 'stop_for_futility'": "was that the futility bound is crossed",
    "send a later `state_known_until`": "the time of the last assessment needs correcting",
    "after `state_known_until`": "after the last assessment",
    "With `unknown_state` set to 'separate' in the design": "In a design that follows unassessed patients separately",
    " -> ": " → ",
    # Conditional power and simulation
    "the formulas of `compare: state`, which overstate the power of `history` slightly": (
        "formulas that slightly overstate the power of a test that compares like histories"
    ),
    "; give a `plan` to try another": "",
    " Name a claim in its `target`.": "",
    'To move the final look instead, set "extend": "follow_up"': "A rule could only move the final look",
    "its plan needs `start`, the day": "its plan needs the day on which",
    "takes no `start` and no dates": "takes no dates",
    "A look by date needs the plan's `start`": "A look by date needs the day on which accrual opened",
    "This is below `min_extension`": "The greatest extension is below the least",
    "This is above `target_power`": "The worthwhile power is above the target",
    "Give `true_assumptions` its own `allocation`, since it takes nothing from `assumptions`": (
        "Give the scenario its own allocation, since it takes nothing from the planning assumptions"
    ),
    "give `true_assumptions` its own `dropout_rate`": "give the scenario its own rate of drop-out",
    "STAGEWISE_MAX_WORK allows": "this server allows",
    "STAGEWISE_MAX_TABLE_VALUES allows": "this server allows",
    # Files
    "Give `event_codes` and `censored_codes` to settle it": "Check that this is the file's coding",
    "one of the `missing_codes`": "one of the codes for a missing value",
    "If that is wrong, give `encoding`": "If that is wrong, name its encoding",
    "Map the column of entry dates as `entry`": "Name the column of entry dates",
    'or map "time": "AVAL"': "or have AVAL read as the time",
    'give the design "model": "pfs_only"': "choose the model for PFS alone",
    "Name it as the mapping's `arm`": "Name the column of arms",
    " (`adsl`, or --adsl)": "",
    "progressed_or_dead": "progressed or dead",
}
_PATTERNS = {
    r'map "entry": "([^"]*)"': r"have \1 read as the entry",
    r'map the flags that define this analysis, as in "keep": .*\.': "name the flags that define this analysis.",
}
# As Stagewise 0.1 stored them.
_EITHER_NUMBER = re.compile(r"(\d+) (patient|later event)\(s\)")


def plain(message: str) -> str:
    for phrase, words in _PHRASES.items():
        message = message.replace(phrase, words)
    for pattern, words in _PATTERNS.items():
        message = re.sub(pattern, words, message)
    return _EITHER_NUMBER.sub(lambda found: counted(int(found[1]), found[2]), message)
