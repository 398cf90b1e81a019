"""Converting an ADTTE in CSV: time, and memory above the idle process. Each size has a process of its own."""

import subprocess
import sys
import time
from datetime import date, timedelta
from pathlib import Path

from benchmarks.common import print_machine
from stagewise import stats
from stagewise.intake.convert import convert
from stagewise.settings import Limits


def adtte(count):
    rows = ["USUBJID,TRT01P,PARAMCD,STARTDT,ADT,CNSR"]
    for i in range(count):
        entry, arm = date(2020, 1, 1) + timedelta(i % 700), ("control", "experimental")[i % 2]
        rows.append(f"{i},{arm},PFS,{entry},{entry + timedelta(i % 311)},0")
        rows.append(f"{i},{arm},OS,{entry},{entry + timedelta(i % 311 + i % 401 + 1)},{i % 3}")
    return "\n".join(rows).encode()


def megabytes(field):
    return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) / 1024


def measure(count):
    test, content = stats.LogRank(stats.PRESETS["illness_death"]), adtte(count)
    convert(adtte(10), test, "days", Limits())
    idle, start = megabytes("VmRSS"), time.perf_counter()
    convert(content, test, "days", Limits())
    print(f"{count} patients: {time.perf_counter() - start:.2f} s, {megabytes('VmHWM') - idle:.0f} MB")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(int(sys.argv[1]))
    else:
        print_machine()
        for count in (2_000, 20_000, 200_000):
            subprocess.run([sys.executable, "-m", "benchmarks.intake", str(count)], check=True)
