"""Configuration, read from STAGEWISE_* environment variables."""

from pydantic import Field, SecretStr
from pydantic_settings import BaseSettings, SettingsConfigDict


class Limits(BaseSettings):
    """The largest input that is taken."""

    model_config = SettingsConfigDict(env_prefix="STAGEWISE_", env_ignore_empty=True, frozen=True)

    max_body_bytes: int = Field(64 * 1024 * 1024, ge=1)
    max_patients: int = Field(200_000, ge=1)
    max_transitions: int = Field(200, ge=1)
    max_states: int = Field(12, ge=2, le=100)
    max_endpoints: int = Field(6, ge=1, le=12)
    max_arms: int = Field(6, ge=2, le=100)
    max_stages: int = Field(10, ge=1, le=100)
    max_runs: int = Field(1_000_000, ge=1)
    max_scenarios: int = Field(32, ge=1)
    max_total_runs: int = Field(4_000_000, ge=1)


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


# For what is already stored: it must still open after an operator has lowered a limit.
UNLIMITED = Limits.model_construct(None, **dict.fromkeys(Limits.model_fields, 2**62))
