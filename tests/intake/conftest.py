import pytest

from tests.support.files import Converter


@pytest.fixture
def convert(stateless):
    return Converter(stateless)
