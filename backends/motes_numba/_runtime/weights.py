"""Weighing and systematic resampling, as `motes.backend.Weighing` states them.

Weights are summed within each tile by whichever thread has it, then across tiles in order by one
thread, so no sum depends on how the tiles were shared out.
"""

from __future__ import annotations

from motes_numba._runtime.draws import uniform
from motes_numba._runtime.functions import exp, log
from motes_numba._runtime.kernels import copy, fill_lanes
from motes_numba._runtime.records import Frame, Plan
from motes_numba._runtime.vocabulary import (
    INF,
    LANES,
    Real,
    anywhere,
    ceil,
    real,
    routine,
    tile,
    tiles,
    where,
    whole,
)

N_SUMMARIES = 4
_PEAK, _SUM, _SUM_OF_SQUARES, _N_INVALID = range(N_SUMMARIES)


@routine
def weigh_tile(frame: Frame, count: int, compared: bool) -> None:
    """Bring a tile's log weights up to date, with the densities in `frame.result` if `compared`."""
    plan = frame.plan
    running, log_weights = plan.running + frame.particle, plan.log_weights + frame.particle
    summary = plan.summaries + frame.particle // LANES * N_SUMMARIES
    updated, n_invalid = tile(0.0), 0.0
    if not plan.resampling:
        fill_lanes(running, log_weights, count, LANES)
        updated = tiles(running)[0] - plan.last_term
    if compared:
        fill_lanes(frame.result, frame.result, plan.width, LANES)
        density = tiles(frame.result)[0]
        updated += where(density < INF, density, -INF)
        if anywhere(~(density < INF)):
            for lane in range(count):
                n_invalid += where(frame.result[lane] < INF, 0.0, 1.0)
    tiles(running)[0] = updated
    copy(log_weights, running, count)

    peak = -INF
    for lane in range(LANES):
        peak = where(running[lane] > peak, running[lane], peak)
    tiles(running)[0] = exp(updated - where(peak > -INF, peak, 0.0))
    for lane in range(count, LANES):
        running[lane] = 0.0
    total = squares = 0.0
    for lane in range(LANES):
        total += running[lane]
        squares += running[lane] * running[lane]
        running[lane] = total
    summary[_PEAK], summary[_SUM] = peak, total
    summary[_SUM_OF_SQUARES], summary[_N_INVALID] = squares, n_invalid


@routine
def conclude_report(plan: Plan, report: int) -> bool:
    """Combine the tiles, and settle whether to resample. False if no particle has any weight."""
    peak, n_invalid = -INF, 0.0
    for t in range(plan.n_tiles):
        summary = plan.summaries + t * N_SUMMARIES
        plan.scales[t] = summary[_PEAK]
        peak = where(summary[_PEAK] > peak, summary[_PEAK], peak)
        n_invalid += summary[_N_INVALID]
    plan.n_invalid[report] = whole(n_invalid)
    if peak == -INF:
        plan.terms[report], plan.ess[report] = -INF, 0.0
        return False
    for t in range((plan.n_tiles + LANES - 1) // LANES):
        tiles(plan.scales)[t] = exp(tiles(plan.scales)[t] - peak)
    total = squares = 0.0
    for t in range(plan.n_tiles):
        summary, scale = plan.summaries + t * N_SUMMARIES, plan.scales[t]
        total += scale * summary[_SUM]
        squares += scale * scale * summary[_SUM_OF_SQUARES]
        plan.offsets[t + 1] = total
    n = real(plan.n_particles)
    plan.terms[report] = plan.last_term = peak + log(total / n)
    plan.ess[report] = ess = total * total / squares
    plan.position = uniform(plan.uniforms)[0]
    plan.resampling = where(plan.threshold >= 1.0 or ess < plan.threshold * n, 1, 0)
    plan.running, plan.earlier = plan.earlier, plan.running
    return True


@routine
def _slots_below(plan: Plan, running_sum: Real) -> Real:
    """How many slots have their point below a running sum of weights."""
    total, n = plan.offsets[plan.n_tiles], real(plan.n_particles)
    return where(running_sum < total, ceil(running_sum * (n / total) - plan.position), n)


@routine
def find_ancestors(frame: Frame, first: int, count: int) -> None:
    """Fill `frame.ancestors` for `count` slots from `first`, and for the spare lanes after them.

    Each particle marks the slot where its copies begin, over the mark of one that has no copies.
    That needs no branch that depends on the weights.
    """
    plan, ancestors, ends = frame.plan, frame.ancestors, frame.result
    source, high = 0, plan.n_tiles - 1
    while source < high:
        middle = (source + high) >> 1
        if _slots_below(plan, plan.offsets[middle + 1]) > real(first):
            high = middle
        else:
            source = middle + 1
    for slot in range(count):
        ancestors[slot] = 0
    slot = 0
    while slot < count:
        sums = plan.offsets[source] + plan.scales[source] * tiles(plan.earlier)[source]
        slots = _slots_below(plan, sums) - real(first)
        tiles(ends)[0] = where(slots > 0.0, where(slots < real(count), slots, real(count)), 0.0)
        for lane in range(LANES):
            ancestors[slot] = source * LANES + lane
            slot = whole(ends[lane])
        source += 1
    latest = 0
    for slot in range(count):
        ancestors[slot] = latest = where(ancestors[slot] > latest, ancestors[slot], latest)
    for slot in range(count, count + LANES):
        ancestors[slot] = latest
