"""Converting an ADTTE in CSV: CPU time, and peak memory above the idle process.

Every conversion has a process of its own. With --against, another source tree takes turns with this one.
"""

import argparse
import gc
import hashlib
import json
import os
import statistics
import subprocess
import sys
import time
from datetime import date, timedelta
from pathlib import Path

from benchmarks.common import print_machine
from stagewise import stats
from stagewise.errors import InvalidInput
from stagewise.intake.convert import convert
from stagewise.settings import Limits

HERE = Path(__file__).resolve().parents[1]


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
    gc.collect()
    Path("/proc/self/clear_refs").write_text("5")  # Forgets the peak from making the file.
    idle, start = megabytes("VmRSS"), time.process_time()
    try:
        patients = convert(content, test, "days", Limits()).patients
    except InvalidInput:
        if count <= Limits().max_patients:
            raise
        patients = []
    seconds, peak = time.process_time() - start, megabytes("VmHWM") - idle
    digest = hashlib.sha256()
    for patient in patients:
        digest.update(patient.model_dump_json(exclude_none=True).encode())
    return {"seconds": seconds, "peak": peak, "digest": digest.hexdigest(), "source": stats.__file__}


def measure_in(tree, count):
    command = [sys.executable, "-m", "benchmarks.intake", "--one", str(count)]
    environment = os.environ | {"PYTHONPATH": str(tree / "service")}
    found = json.loads(subprocess.check_output(command, cwd=HERE, env=environment))
    if not Path(found["source"]).is_relative_to(tree / "service"):
        sys.exit(f"{tree} has no service/stagewise. Give the root of a source tree.")
    return found


def compare(trees, count, repeats):
    rounds = [[measure_in(tree, count) for tree in trees] for _ in range(repeats)]
    if len({run["digest"] for runs in rounds for run in runs}) > 1:
        sys.exit(f"With {count} patients, the runs do not all give the same patients.")
    print(f"{count} patients{', refused' if count > Limits().max_patients else ''}")
    medians = []
    for tree, runs in zip(trees, zip(*rounds, strict=True), strict=True):
        seconds, peak = (statistics.median(run[key] for run in runs) for key in ("seconds", "peak"))
        medians.append((seconds, peak))
        print(f"  {tree}: {seconds:.2f} s, {peak:.0f} MB")
    if len(trees) > 1:
        time_ratio, memory_ratio = (ours / theirs for ours, theirs in zip(*medians, strict=True))
        print(f"  ratio: {time_ratio:.2f} of the time, {memory_ratio:.2f} of the memory", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patients", type=int, nargs="*", default=[20_000, 200_000, 200_001])
    parser.add_argument("--against", type=Path, metavar="TREE", help="the root of another source tree")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--one", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        print(json.dumps(measure(options.one)))
    else:
        print_machine()
        for count in options.patients:
            compare([HERE, options.against.resolve()] if options.against else [HERE], count, options.repeats)
