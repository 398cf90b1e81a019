import pytest

from tests.support.service import Service


@pytest.fixture
def registry(sqlite_url):
    with Service(sqlite_url) as service:
        yield service
