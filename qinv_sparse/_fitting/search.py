"""The likeliest process of a given size: many starts, of which ever fewer go on."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context
from typing import Any

import numpy as np

from .._core.errors import ConvergenceError, ModelError
from .._core.machine import core_count
from .._core.typing import Floats, Progress
from .._times.arrivals import MMAP, balanced, scale_class
from .log import CLOSED, Log
from .objective import PenalisedLikelihood, Point

_SAMPLE = 24_000  # gaps: enough to rank the starts, whatever the log's length
_PIECES = 8  # runs of gaps, so that the sample sees all of the log and keeps its correlations
_COARSE, _FINE = 12, 96  # these move a gap by 3% and 0.4% at most
_RATE_MISS = 0.008  # twice what the penalty lets pass: a class that is further off is rescaled


def _modulated(random: np.random.Generator, gaps: Floats, width: int) -> tuple[Floats, Floats]:
    """Poisson arrivals at the rates that the log shows over windows of some length."""
    window = int(min(len(gaps) / (2 * width), 10 ** random.uniform(0.3, 2.5))) or 1
    means = gaps[: len(gaps) // window * window].reshape(-1, window).mean(axis=1)
    paces = 1 / np.quantile(means, (np.arange(width) + random.uniform(0.1, 0.9, width)) / width)
    return paces[:, None] * random.random((width, width)) / (window * width), np.diag(paces)


def _branches(random: np.random.Generator, gaps: Floats, width: int) -> tuple[Floats, Floats]:
    """Each gap is Erlang, from one of a few branches that share the phases."""
    firsts = np.flatnonzero(np.append(True, random.random(width - 1) < random.uniform(0.2, 0.9)))
    lengths = np.diff([*firsts, width])
    means = np.quantile(gaps, (random.permutation(len(firsts)) + random.uniform(0.2, 0.9, len(firsts))) / len(firsts))
    paces = np.repeat(lengths / means, lengths)
    lasts = firsts + lengths - 1
    silent = paces[:, None] * np.eye(width, k=1)
    arriving = np.zeros((width, width))
    silent[lasts] = 0
    chances = random.dirichlet(np.full(len(firsts), 3), len(firsts)) + random.random() * np.eye(len(firsts))
    arriving[np.ix_(lasts, firsts)] = paces[lasts, None] * chances / chances.sum(axis=1, keepdims=True)
    return silent, arriving


def _dense(random: np.random.Generator, gaps: Floats, width: int) -> tuple[Floats, Floats]:
    paces = 1 / np.quantile(gaps, random.uniform(0.2, 0.95, width))[:, None]
    silent, arriving = paces * random.exponential(size=(2, width, width)) ** 2 / width
    return silent / 2, arriving


def starting_rates(seed: int, number: int, gaps: Floats, shares: Floats, width: int) -> Floats:
    random = np.random.default_rng([seed, width, number])
    silent, arriving = (_modulated, _branches, _dense, _branches)[number % 4](random, gaps, width)
    mix = shares[:, None, None] * random.lognormal(0, 0.6, (len(shares), width, 1))
    rates = np.concatenate([silent[None], arriving * mix / mix.sum(axis=0)])
    rates += 1e-5 * rates.sum(axis=(0, 2))[:, None]  # a rate of 0 would stay 0
    np.fill_diagonal(rates[0], 0)
    return rates


class _Stopped(Exception):
    pass


def _sample(count: int) -> Any:
    """Runs of neighbouring gaps from all over a long log, as rows."""
    firsts = np.linspace(0, count - _SAMPLE // _PIECES, _PIECES).astype(np.int64)
    return firsts[:, None] + np.arange(_SAMPLE // _PIECES)


def _tidy(rates: Floats, log: Log) -> MMAP:
    """The fitted process, with the busiest phase last, no rate that is all but 0, six digits, and the log's class
    rates.
    """
    order = rates[1:].sum(axis=(0, 2)).argsort(kind="stable")
    rates = rates[:, order][:, :, order]
    process = MMAP(balanced(rates))
    uses = rates * process.phase_distribution[:, None] * log.open_gaps.sum()
    with contextlib.suppress(ModelError):  # they may be all that joins two phases
        process = MMAP(balanced(np.where(uses < 1e-4, 0, rates)))
    matrices = process.matrices
    for mark, factor in enumerate(log.rates / process.rates, 1):
        matrices = scale_class(matrices, mark, factor) if abs(factor - 1) > _RATE_MISS else matrices
    return MMAP(balanced(np.reshape([float(f"{rate:.6g}") for rate in matrices.flat], matrices.shape)))


class Multistart:
    """The result does not depend on how many threads there are."""

    def __init__(self, log: Log, seed: int, progress: Progress) -> None:
        self._log, self._seed, self._progress = log, seed, progress
        self._stop = threading.Event()
        self._passes = 0
        self._unit = float(log.open_gaps.mean())
        gaps = log.gaps / self._unit
        classes = log.classes
        self._whole, self._part = (
            PenalisedLikelihood(gaps, classes, n, log.rates * self._unit, self._tick) for n in (_FINE, _COARSE)
        )
        if len(gaps) > 2 * _SAMPLE:
            rows = _sample(len(gaps))
            gaps, classes = gaps[rows], classes[rows]
            classes[:, 0] = CLOSED
            self._part = PenalisedLikelihood(gaps.ravel(), classes.ravel(), _COARSE, None, self._tick)
        self._gaps = np.maximum(gaps[classes != CLOSED], 1e-10)

    def _tick(self) -> None:
        self._passes += 1
        if self._stop.is_set():
            raise _Stopped

    def _each(self, what: str, climb: Callable[[Any], Point], starts: Iterable[Any]) -> list[Point]:
        """Best first."""

        def quietly(start: Any) -> Point | None:
            with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
                return climb(start)
            return None

        with ThreadPoolExecutor(core_count()) as pool:
            running = [pool.submit(copy_context().run, quietly, start) for start in starts]
            try:
                self._progress(what)
                while wait(running, 0.2).not_done:
                    self._progress(f"{what}, pass {self._passes:,}")
            except BaseException:
                self._stop.set()
                raise
        points = [point for future in running if (point := future.result()) and point.value > -np.inf]
        if not points:
            raise ConvergenceError("No start led to a fit; try fewer phases, or leave out long gaps with closed_after.")
        return sorted(points, key=lambda point: -point.value)

    def best(self, width: int) -> MMAP:
        log = self._log
        part = self._part
        what = f"fitting {width} phases"
        if width == 1:
            return MMAP.poisson(log.rates)

        def begin(number: int) -> Point:
            return part.by_expectation(
                starting_rates(self._seed, number, self._gaps, log.rates * self._unit, width), 15
            )

        points = self._each(f"{what}: starts", begin, range(4 * min(width * (width - 1), 24)))
        for share, steps in ((2, 20), (3, 60), (8, 200)):
            kept = points[: max(2, len(points) // share)]
            climb = functools.partial(part.by_gradient, steps=steps, gain=1e-4)
            points = self._each(f"{what}: the {len(kept)} best", climb, [point.rates for point in kept])
        last = self._each(f"{what}: the whole log", lambda p: self._whole.by_gradient(p.rates, 300, 1e-5), points[:2])
        return _tidy(last[0].rates / self._unit, log)
