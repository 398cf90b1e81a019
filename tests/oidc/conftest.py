import time

import pytest

from tests.support.provider import AUDIENCE, Provider, grant
from tests.support.service import Service


@pytest.fixture
def provider():
    with Provider() as provider:
        yield provider


@pytest.fixture
def api(sqlite_url, provider):
    """A service that takes the provider's tokens, with a grant for the subject `chair`."""
    with Service(sqlite_url, oidc_issuer=provider.issuer, oidc_audience=AUDIENCE) as service:
        grant(service)
        yield service


@pytest.fixture
def wait(monkeypatch):
    """Stops the clock by which the provider's keys age, and moves it on by so many seconds."""
    clock = [round(time.monotonic())]
    monkeypatch.setattr("stagewise.oidc.provider.monotonic", lambda: clock[0])
    return lambda seconds: clock.append(clock.pop() + seconds)
