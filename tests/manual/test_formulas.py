"""Everything that docs/formulas.md names must exist."""

import ast
import re

from tests.manual.pages import tables
from tests.support.shared import ROOT

PAGE = "docs/formulas.md"


def defined(body):
    """The names of a module's or a class's functions, classes and constants, with methods as Class.method."""
    for node in body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        if isinstance(node, ast.ClassDef):
            yield from (f"{node.name}.{name}" for name in defined(node.body))
        if isinstance(node, ast.Assign):
            yield from map(ast.unparse, node.targets)


def missing(pairs):
    assert pairs
    return [
        (file, name) for file, name in pairs if name not in defined(ast.parse((ROOT / file).read_text()).body)
    ]


def test_each_formula_has_its_function_and_its_test():
    rows = [{name: cell.strip("`") for name, cell in row.items()} for table in tables(PAGE) for row in table]
    assert (
        missing([(f"service/stagewise/stats/{row['File']}", row["Function or class"]) for row in rows]) == []
    )
    assert missing([f"tests/{row['Test']}".split("::") for row in rows]) == []


def test_the_steps_name_real_files_and_functions():
    steps = " ".join((ROOT / PAGE).read_text().partition("## Adding a test option")[2].split())
    assert [file for file in re.findall(r"`(\S+\.py)`", steps) if not (ROOT / file).exists()] == []
    named = re.findall(r"((?:`[\w.]+`(?:, | or | and )?)+) in `(\S+\.py)`", steps)
    assert missing([(file, name) for names, file in named for name in re.findall(r"`(.+?)`", names)]) == []
