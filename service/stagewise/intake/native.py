"""SAS files and workbooks. Their readers are native code, so each runs in a process that may safely crash."""

import json
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stagewise.errors import TooLarge
from stagewise.intake.table import Table, bad_file, table_below_title

_SECONDS = 120
_readers = threading.BoundedSemaphore(2)


@contextmanager
def read_native(
    form: str, content: bytes, wanted: set[str], limit: int, option: str | None
) -> Iterator[Table]:
    """`option` is a workbook's sheet, or a SAS file's encoding."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in"), Path(folder, "out")
        source.write_bytes(content)
        program = Path(__file__).with_name("native_reader.py")
        command = [
            sys.executable,
            "-P",
            str(program),
            form,
            str(source),
            str(target),
            str(limit),
            option or "",
        ]
        environment = {
            name: value for name, value in os.environ.items() if not name.startswith(("STAGEWISE", "PG"))
        }
        try:
            with _readers:
                ended = subprocess.run(
                    command,
                    capture_output=True,
                    timeout=_SECONDS,
                    env=environment | {"OPENBLAS_NUM_THREADS": "1"},
                )
            answer = json.loads(ended.stdout) if ended.returncode == 0 else {}
        except (subprocess.TimeoutExpired, ValueError):
            answer = {}
        if answer.get("too_large"):
            raise TooLarge(
                "file-too-large", f"Unpacked, the file is over {limit} bytes. Remove columns, or send CSV."
            )
        if "details" not in answer:
            raise bad_file(
                answer.get("refusal") or f"This {form} file is damaged, or too large. Export it again."
            )
        with target.open(encoding="utf-8") as lines:
            rows = enumerate(map(json.loads, lines), 1 if form == "xlsx" else 0)
            if form == "xlsx":
                yield table_below_title(form, rows, wanted, answer["details"])
            else:
                yield Table(form, next(rows)[1], rows, answer["details"], sas_dates=True)
