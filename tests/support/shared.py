"""Reference results. Those on real patients, and the public trial data, are kept outside the repository."""

import json
import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SHARED = Path(os.environ.get("TEST_SHARED_DIR", ROOT.parent / "shared"))
REAL_TRIALS = ("colon", "prothr", "udca")


def shared(name):
    path = SHARED / name
    if not path.exists():
        pytest.skip(f"{name} is not in {SHARED}; set TEST_SHARED_DIR to the folder of public trial data.")
    return path


def reference(name):
    path = f"reference/{name}.json"
    is_real = Path(name).name.startswith(REAL_TRIALS)
    return json.loads((shared(path) if is_real else ROOT / "tests" / path).read_text())
