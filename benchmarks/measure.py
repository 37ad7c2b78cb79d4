"""Timing and reporting, shared by the benchmarks."""

import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    result: object
    first: float  # the first call, which includes compilation
    median: float
    spread: float  # the interquartile range over the median

    def __str__(self):
        spread = f" ±{self.spread / 2:.0%}" if self.spread else ""  # one run has none
        return duration(self.median) + spread


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def _once(work):
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return result, time.perf_counter() - start


def once(work):
    """For a peer that is slow, and has nothing to warm."""
    result, seconds = _once(work)
    return Timing(result, seconds, seconds, 0)


def timed(work, budget=1.0, least=3):
    """Calls `work` once, then repeats it at least `least` times and for `budget` seconds."""
    return _summary(*_once(work), _repeated(work, budget, least))


def in_turns(*works, turns=7, budget=0.2):
    """`timed` for each. They take turns, so that a drift in the machine's speed reaches all."""
    firsts = [_once(work) for work in works]
    times = [[] for _ in works]
    for _ in range(turns):
        for work, own in zip(works, times, strict=True):
            own += _repeated(work, budget, 1)
    return [_summary(*first, own) for first, own in zip(firsts, times, strict=True)]


def _repeated(work, budget, least):
    times = []
    while len(times) < least or sum(times) < budget:
        times.append(_once(work)[1])
    return times


def _summary(result, first, times):
    low, median, high = np.percentile(times, [25, 50, 75])
    return Timing(result, first, median, (high - low) / median)


def agree(ours, theirs, tolerance, what):
    error = np.abs(np.asarray(ours) - theirs).max() / np.abs(theirs).max()
    if not error <= tolerance:
        raise SystemExit(f"{what}: the answers differ by {error:.1e}, so no time is reported.")


def with_warnings(call, *arguments):
    """Its result, and the text of the warnings that it gave."""
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        return call(*arguments), " ".join(str(warning.message) for warning in given)


def table(*headings):
    print()
    row(*headings)
    row(*["---"] * len(headings))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def versus(peer, ours):
    ratio = peer.median / ours.median
    return f"{peer} ({ratio:,.0f}×)" if ratio >= 10 else f"{peer} ({ratio:.2g}×)"


def alone(function, *arguments):
    """Its result in a process of its own, and that process's peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function, *arguments):
    jax.config.update("jax_enable_x64", True)
    return function(*arguments), f"{peak_megabytes():,.0f} MB"


def peak_megabytes():
    """Like the next two, for Linux only. `getrusage` would report a parent's peak too."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def memory_maps():
    return len(Path("/proc/self/maps").read_text().splitlines())
