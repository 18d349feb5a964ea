"""One iteration of the trust region: fit the models, and choose a step or a point that improves them."""

import numpy as np

from jaxopt_nsg.solvers.derivative_free import subproblem
from jaxopt_nsg.solvers.derivative_free.model import Fit, Kernel, Quadratics, most_likely
from jaxopt_nsg.solvers.derivative_free.region import SHRINK, Plan, Problem, Region
from jaxopt_nsg.solvers.derivative_free.subproblem import Sides

OUTLIER = 100.0
"""A value is left out if it has changed this many times faster than the median one."""
SHORT = 0.1
"""In radii. A shorter step, or one that follows a poor step, needs models that are known well enough."""
UNCERTAINTY = 2.0
"""Models are too uncertain if their standard deviation exceeds this many times the predicted decrease."""
GEOMETRY_RADIUS = 0.8
FAINT = 10.0
"""A change below this many σ is not clear of the noise."""
WIDEST_MARGIN = 0.1
"""A step aims one standard deviation inside each inequality, but no more than this share of its length."""
LEAST_KEPT = 0.3
"""It does so only if that keeps this share of the predicted decrease."""
SLOPE_SHARE = 0.3
"""Curvature shapes the region only as far as it exceeds this share of the slope."""
REACH = 4.0
"""In radii. Failures that are further away are ignored."""
GAP_SHARE = 0.5
"""A step may go this far into the gap between the two kinds of point."""


def iterate(problem: Problem, region: Region, points: np.ndarray, values: np.ndarray) -> Region:
    """Take in the `values` at the `points` that were planned, and plan the next."""
    values = np.where(np.isfinite(values).all(axis=1, keepdims=True), values, np.nan)
    region, was_poor = region.resized(problem, values[0])
    region = region.within(problem).remembering(problem, points, values)
    rng, (batch, n) = np.random.default_rng(int(region.calls)), region.plan.points.shape
    box = Sides(*((side - region.points[0]) / problem.scale for side in problem.box))
    candidates, fit = _candidates(region.frame, box, rng), _fit(problem, region, rng)
    normals, limits = _cuts(problem, region)
    candidates /= np.max(candidates @ normals.T / limits, axis=1, initial=1, keepdims=True)
    if fit is None:
        exploring = region.plan._replace(points=region.points_at(problem, candidates[:batch]), length=0)
        return region._replace(plan=exploring)

    models, here = fit.quadratics, region.values[0]
    step, multipliers, prices, decrease = _step(problem, region, fit, box, normals, limits)
    weights, length = np.append(1, multipliers), np.linalg.norm(step)
    amplitude, rounding = fit.amplitude(weights), problem.rounding * np.abs(weights) @ np.abs(here)
    noise = max(amplitude * np.sqrt(fit.kernel.noise), rounding)

    candidates = np.vstack([step, candidates])
    covariance = fit.covariance(candidates)
    uncertainty = amplitude * np.sqrt(np.max(np.diag(covariance)[1:], initial=0))
    is_uncertain = (was_poor or length < SHORT or decrease < noise) and uncertainty > UNCERTAINTY * decrease
    has_explored, is_spanned = region.plan.length == 0, len(fit.steps) >= np.sum(box.lower < box.upper)
    explores = (is_uncertain and not has_explored) or decrease <= 0 or not is_spanned
    points = region.points_at(problem, candidates[_least_known(covariance, batch, takes_first=not explores)])

    possible_decrease, radius = max(decrease, 0) + uncertainty, np.linalg.norm(region.frame, 2)
    is_negligible = possible_decrease <= problem.rounding**0.8 * abs(region.first_value - here[0])
    is_done = possible_decrease <= 30 * rounding or (is_negligible and radius < problem.rounding**0.2)
    plan = Plan(
        points,
        expected=here + models(region.steps_to(problem, points[0])),
        prices=prices,
        length=0 if explores else length,
        noise=noise,
        is_faint=models.sizes[0] < FAINT * noise,
        is_last=(is_done and len(fit.steps) > n + 2) or radius < problem.rounding**0.6,
    )
    hessian = _hessian(region.frame, models, weights)
    region = region._replace(kernel=np.array(fit.kernel), multipliers=multipliers, hessian=hessian, plan=plan)
    if not explores:
        return region.reshaped(_curvature(models, multipliers))
    is_stuck = decrease <= 0 and has_explored and is_spanned and not plan.is_faint
    return region.scaled(SHRINK) if is_stuck else region


def _fit(problem: Problem, region: Region, rng: np.random.Generator) -> Fit | None:
    """The kernel suits the Lagrangian, and serves every row."""
    steps, changes = region.steps_to(problem, region.points[1:]), region.values[1:] - region.values[0]
    weights, radii = np.append(1, region.multipliers), np.linalg.norm(steps, axis=1)
    sizes = np.abs(changes @ weights)
    rates = sizes / (radii + radii**2)
    kept = np.isfinite(rates) & (radii < 1e8) & (np.max(np.abs(changes), axis=1) < 1e140)
    if np.sum(kept) > steps.shape[1] + 1 and (median := np.median(rates[kept])) > 0:
        # A small change over a tiny step is how noise shows itself, so it stays.
        kept &= (rates <= OUTLIER * median) | (sizes <= np.median(sizes[kept]))
    kernel = Kernel(*region.kernel)
    return most_likely(steps[kept], changes[kept], weights, kernel, rng) if kept.any() else None


def _step(
    problem: Problem, region: Region, fit: Fit, box: Sides, normals: np.ndarray, limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The step, the multipliers, the rows' prices in the merit function, and the decrease of its model."""
    matrix = np.vstack([region.frame, normals])
    linear = Sides(np.append(box.lower, -np.inf * limits), np.append(box.upper, limits))
    models, here = fit.quadratics, region.values[0]
    sizes, (lower, upper) = models.sizes, (side - here[1:] for side in problem.rows)
    inside = lambda margin: Sides((lower + margin) / sizes[1:], (upper - margin) / sizes[1:])
    step, multipliers = subproblem.solve(models.of_size_1, inside(0), matrix, linear)
    to_user = sizes[0] / sizes[1:]
    prices = np.maximum(2 * np.abs(multipliers), 1) * to_user
    decrease = lambda step: problem.merit(prices, here) - problem.merit(prices, here + models(step))
    if multipliers.any():
        deviation = np.sqrt(max(fit.covariance(step[None]).item(), 0) + fit.kernel.noise)
        margin = np.minimum(fit.amplitude(np.eye(here.size))[1:] * deviation, (upper - lower) / 2)
        margin = np.minimum(margin, WIDEST_MARGIN * sizes[1:] * np.linalg.norm(step))
        safer, _ = subproblem.solve(models.of_size_1, inside(margin), matrix, linear, guess=step)
        step = safer if decrease(safer) >= LEAST_KEPT * decrease(step) else step
    return step, multipliers * to_user, prices, decrease(step)


def _candidates(frame: np.ndarray, box: Sides, rng: np.random.Generator) -> np.ndarray:
    """Steps to choose from for the models' sake: at random and along each axis, cut off by the box."""
    directions = np.vstack([rng.normal(size=(4 * len(frame) + 4, len(frame))), np.linalg.svd(frame)[2]])
    directions *= GEOMETRY_RADIUS / np.linalg.norm(directions, axis=1, keepdims=True)
    steps = np.linalg.solve(frame, np.clip(np.vstack([directions, -directions]) @ frame.T, *box).T).T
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


def _curvature(models: Quadratics, multipliers: np.ndarray) -> np.ndarray:
    """Of the objective and the active rows, in absolute value. In the Lagrangian they could cancel."""
    shares = np.minimum(np.abs(np.append(1, multipliers)) * models.sizes / models.sizes[0], 1)
    gradients, hessians = (each[shares > 0] for each in models.of_size_1)
    curvatures, axes = np.linalg.eigh(hessians)
    curvatures = np.abs(curvatures) + SLOPE_SHARE * np.linalg.norm(gradients, axis=1, keepdims=True)
    return np.tensordot(shares[shares > 0], axes * curvatures[:, None, :] @ axes.mT, 1)


def _hessian(frame: np.ndarray, models: Quadratics, weights: np.ndarray) -> np.ndarray:
    curvatures, axes = np.linalg.eigh(np.tensordot(weights, models.hessians, 1))
    to_axes = axes.T @ np.linalg.inv(frame)
    return to_axes.T * np.maximum(np.abs(curvatures), 1e-6 * models.sizes[0]) @ to_axes


def _cuts(problem: Problem, region: Region) -> tuple[np.ndarray, np.ndarray]:
    """Planes `normals @ step <= limits` between the calls that failed and the rest, if failures cluster."""
    if not region.is_wary:
        return np.zeros((0, len(region.frame))), np.zeros(0)
    good, bad = region.steps_to(problem, region.points), region.steps_to(problem, region.failed)
    good = good[np.isfinite(region.values[:, 0]) & (np.linalg.norm(good, axis=1) < 1e3)]
    bad = bad[np.linalg.norm(bad, axis=1) < REACH]
    # One plane for as many recent failures as it can hold off finds a flat edge. One for each finds a corner.
    joint = (_plane(good, bad[:count]) for count in range(len(bad), 1, -1))
    widest = next((plane for plane in joint if plane is not None), None)
    planes = [widest, *(_plane(good, p[None]) for p in bad)]
    rows = np.reshape([plane for plane in planes if plane is not None], (-1, len(region.frame) + 1))
    return rows[:, :-1], rows[:, -1]


def _plane(good: np.ndarray, bad: np.ndarray) -> np.ndarray | None:
    """The normal that joins the nearest points of the two convex hulls, and the limit. None if they meet."""
    from scipy.optimize import nnls

    points, heavy = np.vstack([bad, -good]).T, 1e3
    sums = heavy * np.repeat(np.eye(2), [len(bad), len(good)], axis=1)
    target = np.append(np.zeros(len(points)), [heavy, heavy])
    normal = points @ nnls(np.vstack([points, sums]), target, maxiter=100 * points.shape[1])[0]
    normal /= np.linalg.norm(normal)
    low, high = np.max(good @ normal), np.min(bad @ normal)
    return np.append(normal, low + GAP_SHARE * (high - low)) if high - low > 1e-6 else None
