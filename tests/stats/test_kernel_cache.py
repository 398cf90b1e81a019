"""The real decorator in new processes, on a `stats` of two tiny kernels, so that compiling takes no time."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support.shared import ROOT

IMPORT = "from stagewise.stats.arrays import compiled\n"
CALLEE = IMPORT + "@compiled\ndef callee(): return {}\n"
CALLER = (
    IMPORT + "from stagewise.stats.inner.callee import callee\n@compiled\ndef caller(): return callee()\n"
)
RUN = "from stagewise.stats.caller import caller; print(caller(), len(caller.stats.cache_hits))"
COMPILED, LOADED = 0, 1


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "stagewise/stats"
    (folder / "inner").mkdir(parents=True)
    (folder.parent / "__init__.py").touch()
    for name in ("arrays.py", "kernel_cache.py"):
        shutil.copy(ROOT / "service/stagewise/stats" / name, folder)
    (folder / "caller.py").write_text(CALLER)
    (folder / "inner/callee.py").write_text(CALLEE.format(1))
    return folder


def run(package, **variables):
    """The kernel's result, and whether it was compiled or loaded."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    environment = inherited | {"PYTHONPATH": str(package.parents[1])} | variables
    output = subprocess.check_output(
        [sys.executable, "-B", "-c", RUN], env=environment, cwd=package.parents[1]
    )
    return tuple(map(int, output.split()))


def test_a_change_in_another_file_replaces_the_cache(package, tmp_path):
    cache = tmp_path / "cache"
    assert run(package, NUMBA_CACHE_DIR=str(cache)) == (1, COMPILED)
    before = set(cache.rglob("*.nb[ic]"))
    (package / "inner/callee.py").write_text(CALLEE.format(2))
    assert run(package, NUMBA_CACHE_DIR=str(cache)) == (2, COMPILED)
    after = set(cache.rglob("*.nb[ic]"))
    assert len(before) == len(after) == 4
    assert not before & after
    assert not list(package.rglob("*.nb[ic]"))


@pytest.mark.parametrize("kind", ["nbi", "nbc"])
def test_an_empty_or_truncated_file_is_made_again(package, kind):
    run(package)
    (empty,), (truncated,) = (package.rglob(f"*{name}.*.{kind}") for name in ("caller", "callee"))
    empty.write_bytes(b"")
    os.truncate(truncated, truncated.stat().st_size // 2)
    assert run(package) == (1, COMPILED)
    assert run(package) == (1, LOADED)


def test_no_directory_is_writable(package, tmp_path):
    # A file in the directory's place stops root as well.
    home = tmp_path / "home"
    for path in (home, package / "__pycache__", package / "inner/__pycache__"):
        path.touch()
    assert run(package, HOME=str(home), XDG_CACHE_HOME=str(home), NUMBA_CACHE_DIR=str(home)) == (1, COMPILED)
    assert not list(tmp_path.rglob("*.nb[ic]"))
