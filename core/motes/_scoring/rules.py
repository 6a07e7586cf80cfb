"""Scoring rules, on arrays with a row for each forecast.

The weighted interval score and its parts are those of Bracher, Ray, Gneiting and Reich (2021), and
the bias is that of Funk and others (2019).
"""

from __future__ import annotations

import numpy as np

from motes.protocols import Floats

HUB_LEVELS = (0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99)
SAME_LEVEL = 1e-9


def score_quantiles(levels: Floats, quantiles: Floats, observed: Floats) -> dict[str, Floats]:
    """`levels` and `quantiles` are by (forecast, level), with the levels in rising order."""
    y = observed[:, None]
    above, below = np.maximum(quantiles - y, 0), np.maximum(y - quantiles, 0)
    wis = 2 * ((1 - levels) * above + levels * below).mean(axis=1)
    side = np.where(np.abs(levels - 0.5) < SAME_LEVEL, 0, np.sign(levels - 0.5))
    # The parts are defined only if the levels pair up into central intervals.
    paired = np.where((np.abs(levels + levels[:, ::-1] - 1) < SAME_LEVEL).all(axis=1), 1, np.nan)
    half_width = np.minimum(levels, 1 - levels) * side * (quantiles - quantiles[:, ::-1])
    return {
        "wis": wis,
        "dispersion": paired * half_width.mean(axis=1),
        "overprediction": paired * ((1 - side) * above).mean(axis=1),
        "underprediction": paired * ((1 + side) * below).mean(axis=1),
        "coverage_50": _covered(levels, quantiles, observed, 0.25),
        "coverage_95": _covered(levels, quantiles, observed, 0.025),
        "bias": _bias(levels, quantiles, y),
    }


def _covered(levels: Floats, quantiles: Floats, observed: Floats, tail: float) -> Floats:
    low, high = (
        np.fmax.reduce(np.where(np.abs(levels - level) < SAME_LEVEL, quantiles, np.nan), axis=1)
        for level in (tail, 1 - tail)
    )
    return np.where(np.isnan(low + high), np.nan, (low <= observed) & (observed <= high))


def _bias(levels: Floats, quantiles: Floats, y: Floats) -> Floats:
    """1 - 2 times the level nearest the median whose quantile is beyond the observation."""
    under = np.where(quantiles <= y, levels, 0).max(axis=1)
    over = np.where(quantiles >= y, levels, 1).min(axis=1)
    return np.where(
        over > 0.5, np.where(under < 0.5, 0, 1 - 2 * over), 1 - 2 * np.minimum(under, 0.5)
    )


def score_draws(draws: Floats, observed: Floats) -> dict[str, Floats]:
    """`draws` is by (forecast, draw). The WIS is that of their quantiles at the hubs' levels."""
    draws, y, count = np.sort(draws, axis=1), observed[:, None], draws.shape[1]
    quantiles = np.quantile(draws, HUB_LEVELS, axis=1).T
    scores = score_quantiles(np.broadcast_to(HUB_LEVELS, quantiles.shape), quantiles, observed)
    # In order, the draws are quantiles at these levels, and the CRPS is their mean quantile loss.
    levels = (np.arange(count) + 0.5) / count
    scores["crps"] = 2 * (((y < draws) - levels) * (draws - y)).mean(axis=1)
    scores["bias"] = 1 - (draws <= y).mean(axis=1) - (draws < y).mean(axis=1)
    return scores
