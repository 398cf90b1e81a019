"""numba's disk cache, keyed on the whole of `stats/`.

numba keys a kernel on its own file alone, although the machine code holds its callees and constants from other
files, and pip leaves the cache behind. An upgrade could then run the old statistics under the new version number.
"""

import hashlib
import logging
import pickle
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache


def _digest(folder: Path) -> str:
    digest = hashlib.sha256()
    # An editor's lock file can be a dangling link named *.py.
    for path in sorted(filter(Path.is_file, folder.rglob("*.py"))):
        digest.update(path.relative_to(folder).as_posix().encode())
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()[:16]


# Taken at import, so that a process that outlives an upgrade files its kernels under the source that it runs.
_SOURCE = _digest(Path(__file__).parent)


@cache
def _say_compiling() -> None:
    logging.getLogger(__name__).info("compiling the statistics")


class _NamedBySource(CompileResultCacheImpl):  # type: ignore[misc]
    """With the digest in each file's name, two versions that run at once never share a file."""

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return f"{_SOURCE}-{super().get_filename_base(fullname, abiflags)}"


class KernelCache(FunctionCache):  # type: ignore[misc]
    """Raises RuntimeError where no directory is writable. After that, a fault costs only a compilation."""

    _impl_class = _NamedBySource

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if (kernel := self._stored(sig, target_context)) is None:
            _say_compiling()
        return kernel

    def _stored(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                for path in Path(self.cache_path).glob(f"{self._impl.filename_base}.*nb[ic]"):
                    path.unlink(missing_ok=True)
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        # The disk may be full, or hold a damaged index that could not be removed.
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(sig, data)
        # numba gives each source folder its own directory, so the other files here are from other versions.
        with suppress(OSError):
            for path in Path(self.cache_path).glob("*.nb[ic]"):
                if not path.name.startswith(_SOURCE):
                    path.unlink(missing_ok=True)
