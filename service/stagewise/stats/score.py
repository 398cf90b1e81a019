"""The unscaled score and covariance of the multi-state log-rank test."""

from dataclasses import dataclass

import numpy as np

from stagewise.stats.arrays import Floats, Ints
from stagewise.stats.histories import Histories
from stagewise.stats.model import Model
from stagewise.stats.stays import PATIENT, Stays, count_events, stays_of
from stagewise.stats.sweep import sweep
from stagewise.stats.weights import Weight, weight_table
from stagewise.terms import Hits, Ties, UnknownState


@dataclass(frozen=True)
class LogRank:
    """Everything that fixes the test statistic. The first arm is the control."""

    model: Model
    arms: tuple[str, ...] = ("control", "experimental")
    hits: Hits = "first"
    ties: Ties = "breslow"
    weights: tuple[Weight, ...] = ()
    unknown_state: UnknownState = "censor"
    min_events: int = 5

    @property
    def components(self) -> list[tuple[str, str]]:
        """The (arm, endpoint) of each entry of the score."""
        return [(arm, endpoint) for arm in self.arms[1:] for endpoint in self.model.endpoints]

    @property
    def df(self) -> int:
        return len(self.components)


@dataclass(frozen=True)
class Score:
    """Unscaled, because the number of patients grows between stages and scaled figures do not subtract."""

    score: Floats
    covariance: Floats
    events: Ints


def log_rank_score(test: LogRank, histories: Histories) -> Score:
    """The figures for histories that have been cut. Takes O(n log n) time and linear memory."""
    stays = stays_of(histories, test.model, test.hits)
    order = np.argsort(stays.stop)
    strata = [order]
    if histories.stratum.any():
        stratum = histories.stratum[stays.rows[order, PATIENT]]
        strata = np.split(order[np.argsort(stratum, kind="stable")], np.cumsum(np.bincount(stratum))[:-1])
    weights = weight_table(test.model, test.weights)
    score, covariance = np.zeros(test.df), np.zeros((test.df, test.df))
    for members in strata:
        # Copied in order, since the sweep would otherwise wait for memory at every stay.
        own = Stays(stays.stop[members], stays.rows.take(members, axis=0))
        sweep(own, len(test.arms), weights, test.ties == "hypergeometric", score, covariance)
    return Score(score, covariance, count_events(stays, len(test.model.endpoints)))
