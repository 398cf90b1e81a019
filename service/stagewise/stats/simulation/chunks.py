"""A simulation as chunks of batches. The chunks follow from the request alone and merge in order, so the
result is the same whoever runs them."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import reduce
from numbers import Integral
from operator import add

from stagewise.errors import invalid
from stagewise.stats.planning.hazards import Assumptions
from stagewise.stats.planning.recalculation import Rule
from stagewise.stats.planning.schedule import Plan
from stagewise.stats.simulation.outcomes import Outcomes, tally_of
from stagewise.stats.simulation.setup import Setup, prepare
from stagewise.stats.simulation.tally import Tally
from stagewise.stats.simulation.trials import run_batch
from stagewise.stats.stages import Design

# About half a second: long against the engine's bookkeeping, and little to lose in a crash.
_EFFORT_OF_A_CHUNK = 12_000_000
_MOST_CHUNKS = 1000


@dataclass(frozen=True)
class Simulation:
    setup: Setup
    runs: int
    seed: int

    @property
    def batches(self) -> int:
        return -(-self.runs // self.setup.batch_size)

    @property
    def chunks(self) -> int:
        """Even where there are several, so that they share out over the commonest counts of cores."""
        wanted = self.runs * self.setup.effort / _EFFORT_OF_A_CHUNK
        return min(2 * round(wanted / 2) or 1, self.batches, _MOST_CHUNKS)

    def run_chunk(self, chunk: int, check: Callable[[], None] = lambda: None) -> Tally:
        """`check` is called before each batch, and may raise to give up."""
        size, total, chunks = self.setup.batch_size, self.batches, self.chunks
        found = []
        for number in range(chunk * total // chunks, (chunk + 1) * total // chunks):
            check()
            batch = run_batch(self.setup, self.seed, number, min(size, self.runs - number * size))
            found.append(Outcomes.of(batch))
        return tally_of(self.setup, found)

    def run(self, threads: int | None = None, progress: Callable[[int], None] = lambda runs: None) -> Tally:
        """In this process. `progress` gets the number of runs that have just finished."""
        return reduce(add, self._tallies(threads or cores(), progress))

    def _tallies(self, threads: int, progress: Callable[[int], None]) -> Iterator[Tally]:
        """In order. Few chunks are started ahead, so that an interruption ends the work soon."""
        pending: deque[Future[Tally]] = deque()
        with ThreadPoolExecutor(threads) as pool:
            for chunk in range(self.chunks):
                pending.append(pool.submit(self.run_chunk, chunk))
                while len(pending) > (threads if chunk + 1 < self.chunks else 0):
                    tally = pending.popleft().result()
                    progress(tally.runs)
                    yield tally


def simulate(
    design: Design,
    assumptions: Assumptions,
    plan: Plan,
    *,
    runs: int,
    seed: int,
    truth: Assumptions | None = None,
    rule: Rule | None = None,
    rule_after: int | None = None,
    clock_restarts: bool = False,
    threads: int | None = None,
) -> Tally:
    """Simulate `runs` trials. A `seed` gives the same result as in the service, with any number of `threads`.

    Patients are drawn from `truth`, by default the `assumptions`; with `clock_restarts`, its hazards run on the time
    since the last transition. A `rule` extends each trial under that trial's own estimates, after the stage
    `rule_after`, by default the last one at which it can act.
    """
    _check_whole("runs", runs, least=1, example=10_000)
    _check_whole("seed", seed, least=0, example=1)
    if threads is not None:
        _check_whole("threads", threads, least=1, example=2)
    if rule_after is not None:
        _check_whole("rule_after", rule_after, least=1, example=1)
        if rule is None:
            raise invalid("/rule_after", "There is no `rule` to apply. Add one, or remove `rule_after`.")
    setup = prepare(
        design,
        assumptions,
        plan,
        truth=truth,
        rule=rule,
        rule_after=rule_after,
        clock_restarts=clock_restarts,
    )
    return Simulation(setup, int(runs), int(seed)).run(threads)


def _check_whole(name: str, value: object, least: int, example: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        message = f"`{name}` is {value!r}. Give an integer of at least {least}, such as {example}."
        raise invalid(f"/{name}", message)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
