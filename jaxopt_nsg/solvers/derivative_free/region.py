"""One iteration of the trust region, in NumPy: learn from the new values, and choose the next points.

The region is the ellipsoid `centre + frame @ s` with |s| ≤ 1. Its size follows the ratio of the actual to the
predicted decrease, as in Conn, Scheinberg and Vicente (2009), and its shape follows the model's curvature.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxopt_nsg.solvers.derivative_free.model import Fit, Kernel, Quadratics, most_likely
from jaxopt_nsg.solvers.derivative_free.subproblem import Sides, solve

FIRST_RADIUS = 0.3
"""In lengths."""
MEMORY = 8
"""The models rest on the nearest this many times n + 1 points."""
OUTLIER = 100.0
"""A value is left out if it has changed this many times faster than the median one."""
POOR, GOOD = 0.1, 0.7
"""Ratios of the actual to the predicted decrease."""
SHORT = 0.1
"""In radii. A shorter step is taken only if the model is known well enough."""
DOUBT = 0.7
"""It is not, if its standard deviation somewhere exceeds this share of the predicted decrease."""
GEOMETRY_RADIUS = 0.8
NOISE_FLOOR = 10.0
"""A region across which the function changes by less than this many σ grows, and does not shrink."""
RESHAPING = 0.06
"""Each step scales an axis by its relative curvature to minus this power."""
MOST_ECCENTRIC = 1e4
MARGIN = 1.0
"""Steps aim this many of the model's standard deviations inside each inequality."""
FIRST_KERNEL = Kernel(1e-2, 1e-12)
IDLE = 20
BOXCAP = 1.0
SHAPE = 0
FLOOR = 1.0
MOVE = 0.0
FAIL = 0.6


class Problem(NamedTuple):
    lower: Any
    upper: Any
    """Of the variables."""
    row_lower: Any
    row_upper: Any
    lengths: Any
    rounding: Any
    """The relative error of a value."""
    is_noisy: Any


class Plan(NamedTuple):
    """The points to evaluate next, and what the models expect of the first."""

    points: Any
    expected: Any
    """Its values."""
    prices: Any
    """Of each row's violation, in the merit function."""
    length: Any
    """Of its step, in radii. It is 0 for a point that only serves to improve the models."""
    noise: Any
    """σ of the merit function."""
    is_faint: Any
    """The function changes little more than that across the region."""


class Region(NamedTuple):
    points: Any
    values: Any
    """Of the objective and then each constraint. The first row is the centre's, and unused rows are NaN."""
    frame: Any
    """In lengths."""
    kernel: Any
    multipliers: Any
    hessian: Any
    """Of the Lagrangian's model, in lengths, made positive definite."""
    errors: Any
    """Of the last few predictions."""
    noise_cap: Any
    """No noise can exceed the least that those errors have been of late."""
    plan: Plan
    count: Any
    """Of iterations."""
    idle: Any
    """Calls since the last gain that noise cannot explain."""
    first_value: Any
    has_ended: Any

    @classmethod
    def open(cls, n: int, rows: int, batch: int) -> "Region":
        """For `rows` functions, and plans of `batch` points. The caller fills in the centre."""
        unknown = lambda *shape: np.full(shape, np.nan)
        return cls(
            points=unknown(MEMORY * (n + 1), n),
            values=unknown(MEMORY * (n + 1), rows),
            frame=FIRST_RADIUS * np.eye(n),
            kernel=np.array(FIRST_KERNEL),
            multipliers=np.zeros(rows - 1),
            hessian=np.zeros((n, n)),
            errors=np.full(4, np.inf),
            noise_cap=np.inf,
            plan=Plan(np.zeros((batch, n)), unknown(rows), unknown(rows - 1), 0, 0, False),
            count=0,
            idle=0,
            first_value=np.nan,
            has_ended=False,
        )


def iterate(problem: Problem, region: Region, points: np.ndarray, values: np.ndarray) -> Region:
    """Take in the `values` at the `points` that were planned."""
    values = np.where(np.isfinite(values).all(axis=1, keepdims=True), values, np.nan)
    region, has_failed = _resized(problem, region, values[0])
    return _planned(problem, _remembering(problem, region, points, values), has_failed)


def _merit(problem: Problem, prices: np.ndarray, values: np.ndarray) -> np.ndarray:
    return values[..., 0] + Sides(problem.row_lower, problem.row_upper).violations(values[..., 1:]) @ prices


def _resized(problem: Problem, region: Region, found: np.ndarray) -> tuple[Region, bool]:
    """Also tell whether the step has failed."""
    plan = region.plan
    before, after, expected = _merit(problem, plan.prices, np.stack([region.values[0], found, plan.expected]))
    if np.isnan(after):
        return _scaled(region, FAIL * max(plan.length, 0.5) if plan.length else 0.8), False
    if np.isfinite(expected):
        error = np.abs(np.append(1, region.multipliers) @ (found - plan.expected))
        errors = np.append(region.errors[1:], error)
        cap = min(1.02 * region.noise_cap, np.sqrt(np.mean(errors**2)))
        region = region._replace(errors=errors, noise_cap=cap)
    if plan.length == 0:
        return region, False
    ratio = (before - after + plan.noise) / (max(before - expected, 0) + plan.noise)
    if ratio >= GOOD:
        factor = max(0.5, 2 * plan.length)
    else:
        factor = max(0.5, plan.length) * (1 if ratio >= POOR else 0.7)
    return _scaled(region, 1.2 if factor < 1 and plan.is_faint else factor), not ratio >= POOR


def _scaled(region: Region, factor: float) -> Region:
    kernel = Kernel(*region.kernel).scaled(factor**2, factor**-4)
    return region._replace(frame=factor * region.frame, kernel=np.array(kernel))


def _remembering(problem: Problem, region: Region, points: np.ndarray, values: np.ndarray) -> Region:
    """Centre on the least merit, and keep the points nearest it."""
    count = len(region.points)
    merits = _merit(problem, region.plan.prices, np.vstack([region.values[:1], values]))
    merits[0] += MOVE * region.plan.noise
    points, values = np.vstack([points, region.points]), np.vstack([values, region.values])
    centre = (np.argmin(np.nan_to_num(merits, nan=np.inf)) - 1) % len(merits)
    distances = np.linalg.norm(_steps(problem, region.frame, points - points[centre]), axis=1)
    distances = np.where(np.isnan(values[:, 0]), np.inf, distances)
    distances[centre] = -1
    kept = np.argsort(distances, kind="stable")[:count]
    idle = 0 if np.nanmin(merits, initial=np.inf) < merits[0] - 3 * region.plan.noise else region.idle + len(merits) - 1
    first_value = region.values[0, 0] if region.count == 0 else region.first_value
    return region._replace(points=points[kept], values=values[kept], idle=idle, first_value=first_value)


def _steps(problem: Problem, frame: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    return np.linalg.solve(frame, (shifts / problem.lengths).T).T


def _fit(problem: Problem, region: Region, rng: np.random.Generator) -> Fit | None:
    steps = _steps(problem, region.frame, region.points[1:] - region.points[0])
    changes, weights = region.values[1:] - region.values[0], np.append(1, region.multipliers)
    radii = np.linalg.norm(steps, axis=1)
    rates = np.abs(changes @ weights) / (radii + radii**2)
    kept = np.isfinite(rates) & (radii < 1e8)
    if np.sum(kept) > steps.shape[1] + 1 and (median := np.median(rates[kept])) > 0:
        kept &= rates <= OUTLIER * median
    if not kept.any():
        return None
    return most_likely(steps[kept], changes[kept], weights, Kernel(*region.kernel), rng)


def _planned(problem: Problem, region: Region, has_failed: bool) -> Region:
    rng, n = np.random.default_rng(int(region.count)), len(region.frame)
    centre, here = region.points[0], region.values[0]
    box = Sides((problem.lower - centre) / problem.lengths, (problem.upper - centre) / problem.lengths)
    sides = Sides(problem.row_lower - here[1:], problem.row_upper - here[1:])
    region = region._replace(count=region.count + 1)
    fit = _fit(problem, region, rng)
    candidates = _candidates(region.frame, box, rng)
    batch = len(region.plan.points)
    if fit is None:
        steps = candidates[:batch]
        plan = region.plan._replace(points=_points(problem, region, steps), length=0.0)
        return region._replace(plan=plan, has_ended=region.idle > IDLE * (n + 1))

    models, amplitudes = fit.quadratics, fit.amplitude(np.eye(here.size))
    sizes = models.sizes
    sizes = np.where(sizes > 0, sizes, 1)
    unit = Quadratics(models.gradients / sizes[:, None], models.hessians / sizes[:, None, None])
    scaled = lambda margin: Sides((sides.lower + margin) / sizes[1:], (sides.upper - margin) / sizes[1:])
    step, multipliers = solve(unit, scaled(0), region.frame, box)
    if multipliers.any() and MARGIN:
        deviation = np.sqrt(max(fit.covariance(step[None]).item(), 0) + fit.kernel.noise)
        margin = np.minimum(MARGIN * amplitudes[1:] * deviation, (sides.upper - sides.lower) / 2)
        margin = np.minimum(margin, CAPM * sizes[1:] * np.linalg.norm(step))
        inner = solve(unit, scaled(margin), region.frame, box, step)[0]
    else:
        inner = step
    prices = np.maximum(2 * np.abs(multipliers), FLOOR) * sizes[0] / sizes[1:]
    gain = lambda step: _merit(problem, prices, here) - _merit(problem, prices, here + models(step))
    if gain(inner) >= KEEP * gain(step):
        step = inner
    multipliers = multipliers * sizes[0] / sizes[1:]
    if np.any(np.abs(multipliers) * sizes[1:] / sizes[0] > 900):
        multipliers = region.multipliers if STALE else multipliers
    weights = np.append(1, multipliers)
    predicted, length = gain(step), np.linalg.norm(step)
    amplitude = fit.amplitude(weights)
    noise = min(amplitude * np.sqrt(fit.kernel.noise), region.noise_cap)
    noise = max(noise, problem.rounding * np.abs(weights) @ np.abs(here))

    candidates = np.vstack([step, candidates])
    covariance = fit.covariance(candidates)
    doubt = amplitude * np.sqrt(max(np.max(np.diag(covariance)[1:]), 0))
    is_doubtful = (has_failed or length < SHORT or predicted < noise) and doubt > DOUBT * predicted
    explores = is_doubtful or predicted <= 0 or len(fit.steps) < n
    if explores and predicted <= 0 and len(fit.steps) >= n and region.plan.length == 0:
        shrink = 0.7
    else:
        shrink = 1.0
    if explores and region.plan.length == 0 and region.count > 1 and predicted > 0 and len(fit.steps) >= n and ALT:
        explores = False
    steps = candidates[_least_known(covariance, batch, takes_first=not explores)]
    points = _points(problem, region, steps)
    gradient, hessian = weights @ models.gradients, np.tensordot(weights, models.hessians, 1)
    expected = here + models(_steps(problem, region.frame, points[0] - centre))
    plan = Plan(points, expected, prices, 0.0 if explores else length, noise, sizes[0] < NOISE_FLOOR * noise)
    promise, radius = max(predicted, 0) + doubt, np.linalg.norm(region.frame, 2)
    is_done = promise <= 30 * problem.rounding * np.abs(weights) @ np.abs(here)
    is_done |= promise <= problem.rounding**0.8 * abs(region.first_value - here[0]) and radius < problem.rounding**0.2
    has_ended = (is_done and len(fit.steps) > n + 2) or radius < problem.rounding**0.6 or region.idle > IDLE * (n + 1)
    region = region._replace(kernel=np.array(fit.kernel), multipliers=multipliers, plan=plan, has_ended=has_ended)
    if shrink < 1 and not plan.is_faint:
        region = _scaled(region, shrink)
    if explores and not GEOSHAPE:
        return region
    region = _with_hessian(region, np.linalg.norm(models.gradients[0]), hessian)
    scaled_multipliers = np.abs(multipliers) * sizes[1:] / sizes[0]
    slope = np.linalg.norm(models.gradients[0])
    if SHAPE == 1:
        slope = np.abs(weights) @ np.linalg.norm(models.gradients, axis=1)
    if SHAPE >= 2:
        shares = np.append(1, np.minimum(scaled_multipliers, 1 if SHAPE == 2 else 10))
        values, axes = np.linalg.eigh(unit.hessians[shares > 0])
        hessian = np.einsum("r,rik,rk,rjk->ij", shares[shares > 0], axes, np.abs(values), axes, optimize=True)
        slope = shares @ np.linalg.norm(unit.gradients, axis=1)
    region = _reshaped(region, slope, hessian)
    _, extents, axes = np.linalg.svd(region.frame * (problem.lengths / (problem.upper - problem.lower))[:, None])
    return region._replace(frame=region.frame @ axes.T / np.maximum(extents / BOXCAP, 1) @ axes)


def _with_hessian(region, slope, hessian):
    curvatures, axes = np.linalg.eigh(hessian)
    curvatures = np.abs(curvatures)
    inverse = axes.T @ np.linalg.inv(region.frame)
    return region._replace(hessian=inverse.T * np.maximum(curvatures, 1e-6 * (curvatures.max() + slope)) @ inverse)


CAPM, KEEP, STALE, ALT, GEOSHAPE, LAG = 0.1, 0.3, 0, 1, 1, 0


def _points(problem: Problem, region: Region, steps: np.ndarray) -> np.ndarray:
    """Exactly on each bound that they all but reach."""
    points = region.points[0] + steps @ region.frame.T * problem.lengths
    near = 1e-8 * np.linalg.norm(region.frame, axis=1) * problem.lengths
    points = np.where(points < problem.lower + near, problem.lower, points)
    return np.where(points > problem.upper - near, problem.upper, points)


def _candidates(frame: np.ndarray, box: Sides, rng: np.random.Generator) -> np.ndarray:
    """Steps to choose from for the models' sake: along each axis and at random, reflected into the box."""
    n = len(frame)
    directions = np.vstack([rng.normal(size=(4 * n + 4, n)), np.linalg.svd(frame)[2]])
    shifts = np.vstack([directions, -directions]) @ frame.T
    shifts /= np.linalg.norm(np.linalg.solve(frame, shifts.T), axis=0)[:, None] / GEOMETRY_RADIUS
    steps = np.linalg.solve(frame, np.clip(shifts, *box).T).T
    return steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True) / GEOMETRY_RADIUS, 1)


def _least_known(covariance: np.ndarray, count: int, takes_first: bool) -> list[int]:
    """One after another, the candidates with the most variance left once those before are known."""
    chosen: list[int] = []
    while len(chosen) < count:
        variances = np.diag(covariance).copy()
        variances[[0, *chosen]] = -np.inf
        i = 0 if takes_first and not chosen else int(np.argmax(variances))
        if covariance[i, i] > 0:
            covariance = covariance - np.outer(covariance[i], covariance[i]) / covariance[i, i]
        chosen.append(i)
    return chosen


def _reshaped(region: Region, slope: float, hessian: np.ndarray) -> Region:
    """Shorten the axes along which the model bends most, at the same volume."""
    curvatures, axes = np.linalg.eigh(hessian)
    curvatures = np.abs(curvatures)
    bends = curvatures + 0.3 * slope
    if not 0 < bends.max() < np.inf:
        return region
    logarithms = np.log(np.maximum(bends, 1e-3 * bends.max()))
    frame = region.frame @ axes * np.exp(-RESHAPING * (logarithms - logarithms.mean())) @ axes.T
    return region._replace(frame=frame) if np.linalg.cond(frame) <= MOST_ECCENTRIC else region
