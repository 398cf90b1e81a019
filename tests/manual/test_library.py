import math

import pytest

from tests.manual.pages import blocks


def test_the_library_pages_examples_run_in_order():
    printed = []
    script = "".join(text for _, text in blocks("docs/library.md"))
    exec(script, {"print": lambda *values: printed.append(values)})
    (power,), (patients_per_arm,), (simulated,) = printed[-3:]
    assert simulated == pytest.approx(power, abs=4 * math.sqrt(0.25 / 10_000))
    assert len(patients_per_arm) == 2
