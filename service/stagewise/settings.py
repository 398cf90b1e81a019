"""Configuration, read from STAGEWISE_* environment variables."""

import re

from pydantic import Field, SecretStr, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

# Its first segment is none of the service's own, or a stripped path could not be told from a whole one.
PATH_PREFIX = (
    r"(?!/(?:v1|ui|docs|swagger|healthz|readyz|metrics)(?:/|$))(?:/[A-Za-z0-9_~-][A-Za-z0-9_.~-]*)*/?"
)
_ORIGIN = r"\*|https?://(?:[a-z0-9.-]+|\[[0-9a-f:]+\])(?::\d+)?"


class Limits(BaseSettings):
    """The largest input that is taken."""

    model_config = SettingsConfigDict(env_prefix="STAGEWISE_", env_ignore_empty=True, frozen=True)

    max_body_bytes: int = Field(64 * 1024 * 1024, ge=1)
    max_body_objects: int = Field(700_000, ge=1)
    max_patients: int = Field(200_000, ge=1)
    max_transitions: int = Field(200, ge=1)
    max_states: int = Field(12, ge=2, le=100)
    max_endpoints: int = Field(6, ge=1, le=12)
    max_arms: int = Field(6, ge=2, le=100)
    max_stages: int = Field(10, ge=1, le=100)
    max_runs: int = Field(1_000_000, ge=1)
    max_scenarios: int = Field(32, ge=1)
    max_total_runs: int = Field(4_000_000, ge=1)
    max_work: int = Field(30, ge=1)
    max_table_values: int = Field(30_000_000, ge=1)


class Settings(Limits):
    database_url: str = "sqlite:///stagewise.db"
    admin_key: SecretStr | None = Field(None, min_length=32)
    stale_after_days: float = Field(180, gt=0)
    max_queued_simulations: int = Field(10, ge=1)
    webhook_hosts: str = ""
    look_interval_seconds: float = Field(10, ge=0.1)
    run_jobs: bool = True
    compile_at_start: bool = True
    worker_timeout_seconds: float = Field(15, ge=1)
    max_heavy_requests: int = Field(3, ge=1, le=12)
    max_wait_seconds: float = Field(120, gt=0)
    session_idle_minutes: float = Field(30, gt=0, le=525_600)
    session_max_hours: float = Field(12, gt=0, le=8760)
    root_path: str = ""
    cors_origins: str = ""

    @field_validator("root_path")
    @classmethod
    def _is_prefix(cls, value: str) -> str:
        if not re.fullmatch(PATH_PREFIX, value):
            raise ValueError("Give a path such as /stagewise, and none of the service's own such as /v1")
        return value

    @field_validator("cors_origins")
    @classmethod
    def _are_origins(cls, value: str) -> str:
        origins = value.lower().replace(",", " ").split()
        if not all(re.fullmatch(_ORIGIN, origin) for origin in origins):
            raise ValueError("Give origins with no path, as in https://a.example,https://b.example:8443")
        return ",".join(origins)


# For what is already stored: it must still open after an operator has lowered a limit.
UNLIMITED = Limits.model_construct(None, **dict.fromkeys(Limits.model_fields, 2**62))
