"""The statistics: arrays and frozen dataclasses in, the same out. Needs no server."""

from stagewise.stats.histories import Histories, History, cut, gather
from stagewise.stats.model import PRESETS, Model, build_model, check_endpoints
from stagewise.stats.paths import Path, order_path
from stagewise.stats.score import LogRank, Score, log_rank_score
from stagewise.stats.sequential.boundaries import Bounds, Sequential, boundaries
from stagewise.stats.sequential.combination import Combination
from stagewise.stats.sequential.families import Boundary
from stagewise.stats.stages import Design, Stage, analyse, analyse_stage
from stagewise.stats.weights import FlemingHarrington, StepWeight

__all__ = [
    "PRESETS",
    "Boundary",
    "Bounds",
    "Combination",
    "Design",
    "FlemingHarrington",
    "Histories",
    "History",
    "LogRank",
    "Model",
    "Path",
    "Score",
    "Sequential",
    "Stage",
    "StepWeight",
    "analyse",
    "analyse_stage",
    "boundaries",
    "build_model",
    "check_endpoints",
    "cut",
    "gather",
    "log_rank_score",
    "order_path",
]
