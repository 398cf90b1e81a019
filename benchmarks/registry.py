"""Single-event writes from 16 clients, and a stage, against a real server on loopback.

On SQLite, and on PostgreSQL too if its URL is given as the argument (an empty database).
"""

import http.client
import json
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.common import print_machine
from tests.support.patients import DESIGN, illness_death, patient
from tests.support.process import Server
from tests.support.service import ok

CLIENTS, WRITES = 16, 1600


def measure(server, size):
    trial = server.trial(DESIGN, illness_death(size - WRITES) + [patient(f"w{i}") for i in range(WRITES)])
    headers = {"Authorization": server.feed.headers["authorization"], "Content-Type": "application/json"}
    address = server.url.removeprefix("http://")

    def write(first):
        connection, latencies = http.client.HTTPConnection(address), []
        for i in range(first, WRITES, CLIENTS):
            start = time.perf_counter()
            connection.request(
                "POST", f"{trial}/patients/w{i}/transitions", json.dumps({"to": "dead", "time": 1}), headers
            )
            response = connection.getresponse()
            assert response.status == 200, response.read()
            response.read()
            latencies.append(time.perf_counter() - start)
        return latencies

    start = time.perf_counter()
    with ThreadPoolExecutor(CLIENTS) as pool:
        latencies = np.concatenate(list(pool.map(write, range(CLIENTS))))
    rate, start = WRITES / (time.perf_counter() - start), time.perf_counter()
    ok(server.stage(trial, 1, 18), 201)
    stage, p99 = time.perf_counter() - start, np.quantile(latencies, 0.99)
    return f"{rate:.0f} writes a second, p99 {p99 * 1e3:.0f} ms, a stage in {stage:.2f} s"


if __name__ == "__main__":
    print_machine()
    for url in [None, *sys.argv[1:]]:
        with tempfile.TemporaryDirectory() as folder:
            server = Server(Path(folder), database_url=url)
            try:
                ok(server.stage(server.trial(DESIGN, illness_death()), 1, 18), 201)
                for size in (2_000, 20_000):
                    print(f"{'PostgreSQL' if url else 'SQLite'}, {size} patients: {measure(server, size)}")
            finally:
                server.kill()
