"""The worked example of the claims, against a real server."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.process import environment
from tests.support.service import ok

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_it_prints_what_the_manual_shows(start, tmp_path):
    server = start(run_jobs=False)
    key = ok(server.admin.post("/v1/keys", json={"name": "Example", "role": "statistician"}), 201)["key"]
    command = [sys.executable, ROOT / "examples/claims.py", server.url, key]
    result = subprocess.run(
        command, cwd=tmp_path, env=environment(), capture_output=True, text=True, timeout=200
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout == "".join(
        re.findall(r"```text\n(.*?)```", (ROOT / "docs/claims.md").read_text(), re.DOTALL)
    )
    assert "repeated" in (tmp_path / "report.html").read_text()
