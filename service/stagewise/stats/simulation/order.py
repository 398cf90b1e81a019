"""Sorting each simulated trial's keys.

Times are spread smoothly, so buckets put nearly all of them in place. On an AMD EPYC this is 1.6 (AVX2) to 3.5
(AVX-512) times as fast as NumPy's sort.
"""

import numpy as np

from stagewise.stats.arrays import Flags, Ints, compiled, index

NOT_IN_CUT = np.iinfo(np.int64).max
_MOVES_FOR_EACH_KEY = 8


def sort_rows(keys: Ints) -> None:
    """In place. A key is the bits of a time that is not negative, or NOT_IN_CUT."""
    crowded = _sort_by_buckets(keys)
    keys[crowded] = np.sort(keys[crowded])


@compiled
def _sort_by_buckets(keys: Ints) -> Flags:
    """Returns the rows that it gave up on, since so many of their times share a bucket."""
    size, crowded = keys.shape[1], np.zeros(len(keys), dtype=np.bool_)
    bucket, place, placed = np.empty(size, np.uint32), np.empty(size + 2, np.uint32), np.empty(size, np.int64)
    for row in range(len(keys)):
        own, latest = keys[row], 0
        for i in range(size):
            latest = max(latest, own[i] * (own[i] != NOT_IN_CUT))
        # Square roots, since early times are the commonest.
        scale = (size - 1) ** 2 / max(np.int64(latest).view(np.float64), 1e-200)
        for i in range(size):
            time = np.int64(min(own[i], latest)).view(np.float64)
            bucket[i] = np.int32(np.sqrt(np.float32(time * scale))) + (own[i] == NOT_IN_CUT)
        place[:] = 0
        for i in range(size):
            place[bucket[i]] += 1
        total = np.uint32(0)
        for i in range(len(place)):
            place[i], total = total, total + place[i]
        for i in range(size):
            at = place[bucket[i]]
            placed[at], place[bucket[i]] = own[i], at + 1
        _carry_largest(placed, placed)
        _carry_largest(placed, own)
        crowded[row] = not _insert(own)
    return crowded


@compiled
def _carry_largest(keys: Ints, out: Ints) -> None:
    """A pass of bubble sort. It has no branch to mispredict, and two of them sort any bucket of up to three."""
    largest = keys[0]
    for i in range(1, len(keys)):
        key = keys[index(i)]
        out[index(i - 1)], largest = min(largest, key), max(largest, key)
    out[-1] = largest


@compiled
def _insert(keys: Ints) -> bool:
    """Insertion sort, which gives up before it turns quadratic."""
    moves = _MOVES_FOR_EACH_KEY * len(keys)
    for i in range(1, len(keys)):
        key, at = keys[index(i)], i
        if key < keys[index(i - 1)]:
            while at and keys[index(at - 1)] > key:
                keys[index(at)] = keys[index(at - 1)]
                at -= 1
            keys[index(at)] = key
            if (moves := moves - (i - at)) < 0:
                return False
    return True
