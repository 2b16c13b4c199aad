"""Seeded starting points of three shapes, with time counted in mean gaps."""

import numpy as np

from .._core.typing import Floats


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
    paces, lasts = np.repeat(lengths / means, lengths), firsts + lengths - 1
    silent, arriving = paces[:, None] * np.eye(width, k=1), np.zeros((width, width))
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
