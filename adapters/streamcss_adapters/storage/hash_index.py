"""A map from cell keys to values whose cost for a cell does not grow with its size.

An algorithm's own index keeps its keys sorted, because it works column by column. A cache is asked
for cells in any order, so this is a hash table, probed for a whole array of keys at a time. Its
slots point into arrays that only grow, so one thread may add while others look up.
"""

import numpy as np

from streamcss.numerics.arrays import Floats, Ints, Mask

_PART = 2**15  # keys at a time, so that the temporaries stay in cache
_FEW = 32  # keys, for which a plain loop is faster than array operations


class HashIndex:
    def __init__(self) -> None:
        self._size = 0
        self._state = _empty(2**10)

    def __len__(self) -> int:
        return self._size

    def work_to_add(self, count: int) -> int:
        """How many entries adding `count` more would place."""
        return count if self._size + count < len(self._state[1]) else self._size + count

    def add(self, keys: Ints, values: Floats) -> None:
        """Keys must be distinct and new."""
        start, stop = self._size + 1, self._size + len(keys) + 1
        state, first = self._state, start
        if stop > len(state[1]):
            state, first = _empty(2 ** stop.bit_length() * 2), 1
            state[1][:start], state[2][:start] = self._state[1][:start], self._state[2][:start]
        slots, all_keys, all_values = state
        all_keys[start:stop], all_values[start:stop] = keys, values
        for low in range(first, stop, _PART):
            entries = np.arange(low, min(low + _PART, stop), dtype=slots.dtype)
            at, step = _home(all_keys[low : low + len(entries)], len(slots)), 0
            while len(entries):
                free = slots.take(at) == 0
                slots[at[free]] = entries[free]  # of several that want one slot, one gets it
                waiting = np.flatnonzero(slots.take(at) != entries)
                step += 1
                entries, at = entries[waiting], (at[waiting] + step) & (len(slots) - 1)
        self._state, self._size = state, stop - 1

    def find(self, keys: Ints) -> tuple[Mask, Floats]:
        """Which keys are present, and their values (NaN for the others)."""
        slots, all_keys, all_values = self._state
        if len(keys) <= _FEW:
            entries = _entries_one_by_one(keys, slots, all_keys)
            return entries != 0, all_values.take(entries)
        entries = np.empty(len(keys), dtype=slots.dtype)
        for low in range(0, len(keys), _PART):
            wanted = keys[low : low + _PART]
            places, at, step = np.arange(low, low + len(wanted)), _home(wanted, len(slots)), 0
            while len(places):
                entries[places] = entry = slots.take(at)
                on = np.flatnonzero((entry != 0) & (all_keys.take(entry) != wanted))
                step += 1
                places, wanted, at = places[on], wanted[on], (at[on] + step) & (len(slots) - 1)
        return entries != 0, all_values.take(entries)

    def entries(self) -> tuple[Ints, Floats]:
        """All keys in order, and their values."""
        size, (_, keys, values) = self._size, self._state
        order = np.argsort(keys[1 : size + 1]) + 1
        return keys[order], values[order]


def _entries_one_by_one(keys: Ints, slots: Ints, all_keys: Ints) -> Ints:
    entries = []
    for key, at in zip(keys.tolist(), _home(keys, len(slots)).tolist(), strict=True):
        step = 0
        while (entry := slots.item(at)) and all_keys.item(entry) != key:
            step += 1
            at = (at + step) & (len(slots) - 1)
        entries.append(entry)
    return np.array(entries, dtype=np.int64)


def _empty(capacity: int) -> tuple[Ints, Ints, Floats]:
    """Slots, at most half of which will fill, then keys and values. Entry 0 stands for "none"."""
    keys, values = np.empty(capacity, dtype=np.int64), np.empty(capacity)
    keys[0], values[0] = -1, np.nan
    return np.zeros(2 * capacity, dtype=np.int32 if capacity < 2**31 else np.int64), keys, values


def _home(keys: Ints, n_slots: int) -> Ints:
    """Fibonacci hashing, twice: once leaves keys with a constant stride in clumps."""
    golden = np.uint64(0x9E3779B97F4A7C15)
    bits = keys.astype(np.uint64) * golden
    bits ^= bits >> np.uint64(32)
    return ((bits * golden) >> np.uint64(65 - n_slots.bit_length())).view(np.int64)
