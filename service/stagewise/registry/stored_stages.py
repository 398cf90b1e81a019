"""A stage as it is stored. Evidence is never rewritten, so an old stage is upgraded each time that it is read."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from stagewise import __version__
from stagewise.errors import Conflict
from stagewise.schemas.analysis import StageResult

Fields = dict[str, Any]


@dataclass(frozen=True)
class Version:
    rules: int
    """How a stage of this version is computed: a key of `stage_rules.RULES`."""
    upgrade: Callable[[Fields], Fields] = dict
    """From the version before. It must set each new field, since verification does not check those."""
    new_fields: tuple[str, ...] = ()
    """As pointers with * for a position in a list, such as /endpoints/*/stage."""
    new_warnings: tuple[str, ...] = ()


# Add a version whenever a stage gains a field or a warning, or is computed in another way. Never edit one.
VERSIONS = {1: Version(rules=1)}


@dataclass(frozen=True)
class StoredStage:
    rules: int
    fields: Fields
    """Upgraded to today's version, and not yet coerced by the model."""
    result: StageResult
    later_versions: tuple[Version, ...]


def current_rules() -> int:
    return VERSIONS[max(VERSIONS)].rules


def write_stage(result: StageResult) -> str:
    fields = {"stored_version": max(VERSIONS), **json.loads(result.model_dump_json())}
    return json.dumps(fields, separators=(",", ":"))


def read_stage(text: str) -> StoredStage:
    fields = {**json.loads(text)}
    version = fields.pop("stored_version", 1)  # Stagewise 0.1.0 wrote none.
    if version > max(VERSIONS):
        message = (
            f"A stage is stored in version {version}, which Stagewise {__version__} cannot read. Upgrade it."
        )
        raise Conflict("stage-too-new", message)
    later = tuple(step for number, step in VERSIONS.items() if number > version)
    for step in later:
        fields = step.upgrade(fields)
    return StoredStage(VERSIONS[version].rules, fields, StageResult.model_validate(fields), later)
