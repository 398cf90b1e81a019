"""mypy keeps unlisted codes out of `caution` and the statistics. These tests close the other ways."""

import re
from pathlib import Path
from typing import get_args

from stagewise import warning_codes
from stagewise.schemas.common import Caution

CATALOGUE = Path(warning_codes.__file__)
CODES = get_args(warning_codes.WarningCode)
SOURCES = {
    path.relative_to(CATALOGUE.parent).as_posix(): path.read_text()
    for path in CATALOGUE.parent.rglob("*.py")
    if path != CATALOGUE
}


def test_the_manual_gives_every_code_with_the_catalogue_s_meaning_and_what_to_do():
    meanings = re.findall(r'"(\w+)",  # (.+)', CATALOGUE.read_text())
    assert tuple(code for code, _ in meanings) == CODES
    manual = (Path(__file__).parents[1] / "docs/warnings.md").read_text()
    rows = re.findall(r"^\| `(\w+)` \| (.+)\. \| \S.+ \|$", manual, re.MULTILINE)
    assert sorted(rows) == sorted(meanings), "Each code needs a row: | `code` | Meaning. | What to do. |"


def test_every_listed_code_is_used():
    assert [code for code in CODES if not any(f'"{code}"' in text for text in SOURCES.values())] == []


def test_only_the_typed_function_builds_the_payload():
    builders = [name for name, text in SOURCES.items() if re.search(r"(?<!class )\bCaution\(", text)]
    assert [name for name in builders if not name.startswith("stats/")] == ["compute/cautions.py"]


def test_a_stored_warning_parses_whatever_its_code():
    assert Caution.model_validate_json('{"code": "retired", "message": "Old."}').code == "retired"
