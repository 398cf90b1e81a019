"""Who is compared with whom: the risk set of each stay, and the clock that it runs on."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stagewise.stats.histories import Histories
from stagewise.stats.stays import PATIENT, Stays


@dataclass(frozen=True)
class Comparison:
    """Patients of one stratum who are in the same state at the same time since entry."""

    def groups(self, stays: Stays, histories: Histories) -> Iterator[Stays]:
        """The stays that may meet in a risk set, each group in the order of their ends."""
        order = np.argsort(stays.stop)
        groups = [order]
        if histories.stratum.any():
            group = histories.stratum[stays.rows[order, PATIENT]]
            groups = np.split(order[np.argsort(group, kind="stable")], np.cumsum(np.bincount(group))[:-1])
        for members in groups:
            # Copied in order, since the sweep would otherwise wait for memory at every stay.
            yield Stays(stays.stop[members], stays.rows.take(members, axis=0))
