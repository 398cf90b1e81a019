"""Every way in which a simulated stay can end, as a small integer.

A code is ((move * arms + arm) * 2 + is_first). The moves are the graph's edges and then, for each class, its
censoring; so at one time a censoring sorts after an event.
"""

from typing import NamedTuple

import numpy as np

from stagewise.stats import stays
from stagewise.stats.arrays import Codes, Ints
from stagewise.stats.planning.graph import Graph
from stagewise.stats.score import LogRank


class Moves(NamedTuple):
    """By code: the stay's row for the kernel, and its transition (-1 if censored)."""

    rows: Codes
    transition: Ints
    mask: int


def moves_of(test: LogRank, graph: Graph) -> Moves:
    edges, arms = len(graph.edge_from), len(test.arms)
    codes = np.arange((edges + len(graph.state)) * arms * 2)
    move, arm, is_first = codes // (2 * arms), codes // 2 % arms, codes % 2
    jumps, edge = move < edges, np.minimum(move, edges - 1)
    held, reached = np.where(jumps, graph.edge_from[edge], move - edges), graph.edge_to[edge]
    rows = np.zeros((len(codes), stays.COLUMNS), dtype=np.int32)
    rows[:, stays.ARM], rows[:, stays.IS_FIRST] = arm, is_first
    rows[:, stays.STATE], rows[:, stays.RISK] = graph.state[held], graph.risk[held]
    rows[:, stays.HIT] = np.where(jumps, graph.edge_hit[edge], 0)
    rows[:, stays.NEXT_STATE] = np.where(jumps, graph.state[reached], stays.CENSORED)
    rows[:, stays.NEXT_RISK] = np.where(jumps, graph.risk[reached], 0)
    rows[:, stays.IS_LAST] = ~jumps | np.isin(graph.state[reached], list(test.model.absorbing))
    return Moves(
        rows=rows,
        transition=np.where(jumps, graph.edge_transition[edge], -1),
        mask=(1 << len(codes).bit_length()) - 1,
    )
