"""Reference results and public trial data, which are kept outside the repository."""

import json
import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SHARED = Path(os.environ.get("TEST_SHARED_DIR", ROOT.parent / "shared"))


def shared(name):
    path = SHARED / name
    if not path.exists():
        pytest.skip(f"{name} is not in {SHARED}; set TEST_SHARED_DIR to the folder of reference data.")
    return path


def reference(name):
    return json.loads(shared(f"reference/{name}.json").read_text())
