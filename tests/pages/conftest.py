from tests.reports.conftest import registry  # noqa: F401
