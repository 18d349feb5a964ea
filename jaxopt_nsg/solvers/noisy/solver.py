"""SPSA that tunes itself. After each pair of probes x ± d it takes a damped Newton step along d,

    x ← x - K (f(x + d) - f(x - d)) / (2 h) d,

where h is the second difference, and it answers with an average of its iterates. The directions d come in
orthogonal sets, so n pairs with K = 1 are one Newton step.

The *age* is the number of pairs since the gradient last stood out from the noise. The gain K falls with it
and the average lengthens, so the effort behind the answer grows as the gradient shrinks.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import first_known, max_abs, nonzero
from jaxopt_nsg.base.pytree import pytree, select
from jaxopt_nsg.core.ledger import Ledger, Point, as_key
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, SolverState, opening
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.core.stopping import has_run_off, relative_tol, size_of_start
from jaxopt_nsg.solvers.noisy import width
from jaxopt_nsg.solvers.noisy.differences import LINE, Levels, Line, Pair, probes
from jaxopt_nsg.solvers.noisy.folding import Folding
from jaxopt_nsg.solvers.noisy.shape import Shape, direction
from jaxopt_nsg.solvers.noisy.width import Bias, Calibration, VectorMean

# These were tuned on one half of the `noise` benchmark.
PAIRS = 6
"""In one iteration. The first is part of a line, which also measures the value, the noise and the bias."""
GAIN, DECAY = 1.3, 0.35
"""K = GAIN / (1 + age / n)**DECAY. Averaging makes so slow a decay the best (Polyak and Juditsky, 1992)."""
LATENESS = 2.5
"""An iterate enters the average with the weight LATENESS / (age + LATENESS)."""
CLEAR_SLOPE = 5.0
"""The age falls while the mean square slope is this many times its noise."""
CLEAR_DRIFT = 1.3
"""It also falls while the square of the mean gradient is this many times what chance would give."""
CONFIDENCE = 4.0
"""The stopping test is made on the mean gradient, this many standard errors away from zero."""
BLIND_REACH = 1e5
"""Probes that see nothing grow to at most this many lengths."""


@pytree
class NoisyState(SolverState):
    origin: Array
    first_value: Array
    lengths: Array
    z: Array
    """The iterate, before it is folded into the box."""
    value: Array
    """At `z`. Between lines it follows the parabolas."""
    average: Array
    age: Array
    pairs: Array
    directions: Array
    """How many have been drawn with `key`."""
    key: Array
    calibration: Calibration
    shape: Shape
    levels: Levels
    gradient: VectorMean
    bias: Bias

    @property
    def n(self) -> int:
        return self.z.size

    @property
    def unit(self) -> Array:
        """Of `value`, and of all that is learnt from values."""
        return self.calibration.unit

    @property
    def window(self) -> Array:
        """About how many pairs the mean gradient holds."""
        return self.age / LATENESS + self.n

    def folding(self, objective: Objective) -> Folding:
        return Folding(objective.box, self.lengths)


@pytree
class NoisySPSA(Solver[NoisyState]):
    def init(self, objective: Objective, x: Array) -> NoisyState:
        zero, lengths = jnp.zeros((), x.dtype), objective.lengths(x)
        z = Folding(objective.box, lengths).inverse(x)
        return NoisyState(
            **opening(objective, x),
            origin=x,
            first_value=zero + jnp.inf,
            lengths=lengths,
            z=z,
            value=zero,
            average=z,
            age=zero,
            pairs=jnp.int32(0),
            directions=jnp.int32(0),
            key=jnp.zeros(2, jnp.uint32),
            calibration=Calibration.open(x),
            shape=Shape.open(width.first_width(objective, x)),
            levels=Levels.of_noise(zero),
            gradient=VectorMean.empty(x),
            bias=Bias.unknown(x),
        )

    def cost(self, objective: Objective, state: NoisyState, ledger: Ledger) -> Any:
        return len(LINE) + jnp.where(state.calibration.is_done, 2 * (PAIRS - 1), 0)

    def step(self, objective: Objective, state: NoisyState, ledger: Ledger) -> tuple[NoisyState, Ledger]:
        is_first = state.calibration.lines == 0
        key, drawn = ledger.draw_quickly()
        own_key, ledger = select(is_first, (jax.random.key_data(key), drawn), (state.key, ledger))
        u = direction(as_key(own_key), state.directions, state.z)
        d = jnp.where(is_first, 0, state.shape.probe(u))
        later = self.cost(objective, state, ledger) - len(LINE)
        xs = jax.vmap(state.folding(objective))(probes(state.z, d))
        points, ledger = objective.probe_retrying(xs, ledger, later=later)
        line = Line.of(points, state.unit)
        state = replace(state, key=own_key, directions=state.directions + 1)
        return jax.lax.cond(
            state.calibration.is_done,
            lambda: _iterate(objective, state, line, u, ledger),
            lambda: (_calibrate(objective, state, line, ledger), ledger),
        )


def _calibrate(objective: Objective, state: NoisyState, line: Line, ledger: Ledger) -> NoisyState:
    is_undefined = (state.calibration.lines == 0) & jnp.all(jnp.isinf(line.values))
    filled = max_abs(state.shape.reach / _widest(objective, state, is_blind=True))
    least = state.calibration.least_variance(objective, ledger)
    calibration, levels, factor = state.calibration.after(line, state.levels, filled, least)
    best = select(line.centre.is_defined, replace(line.centre, x=state.origin), state.best)
    return replace(
        state,
        best=best,
        first_value=first_known(state.first_value, best.value),
        status=first_status((is_undefined, Status.NON_FINITE)),
        calibration=calibration,
        shape=state.shape.widened(factor),
        levels=levels,
    )


def _iterate(
    objective: Objective, state: NoisyState, line: Line, u: Array, ledger: Ledger
) -> tuple[NoisyState, Ledger]:
    # The noise may vary with x, so its memory is short while the run is moving.
    memory, least = jnp.minimum(6 + state.age / 10, 20), state.calibration.least_variance(objective, ledger)
    state = replace(state, value=line.value, levels=state.levels.after_repeat(line, 1 / memory, least))
    fold = state.folding(objective)

    def probe_and_step(i: Array, carry: tuple[NoisyState, Ledger]) -> tuple[NoisyState, Ledger]:
        state, ledger = carry
        on_axis = state.shape.checks_axis
        v = jnp.where(on_axis, state.shape.along_axis, direction(as_key(state.key), state.directions, u))
        xs = jax.vmap(fold)(probes(state.z, state.shape.probe(v), LINE[2:4]))
        points, ledger = objective.probe_retrying(xs, ledger, later=2 * (PAIRS - 1 - i))
        pair = Pair.of(points.value / state.unit, state.value)
        state = replace(state, directions=state.directions + ~on_axis)
        return _after_pair(objective, state, v, pair, on_axis), ledger

    state = _after_pair(objective, state, u, line.near, False)
    state, ledger = jax.lax.fori_loop(jnp.int32(1), jnp.int32(PAIRS), probe_and_step, (state, ledger))
    state = _steer_width(objective, _revise_age(state), line, u)
    # The run may have stepped to where the function is undefined.
    state = replace(state, z=jnp.where(jnp.isfinite(line.value), state.z, fold.inverse(state.best.x)))
    return _nominate(objective, state, line.centre), ledger


def _step_along(state: NoisyState, u: Array, pair: Pair, on_axis: Any) -> NoisyState:
    levels, usual, is_finite = state.levels, state.levels.curvature, jnp.isfinite(pair.curvature)
    odd, even, own = (jnp.where(is_finite, part, 0) for part in (*pair, pair.curvature))
    trust = 0 if state.shape.matrix is None else levels.trust(state.n)
    curvature = jnp.where(on_axis, jnp.maximum(own, usual), usual + trust * (own - usual))
    curvature = jnp.maximum(curvature, jnp.maximum(usual / 4, own / 2))
    gain = GAIN * (1 + state.age / state.n) ** -DECAY
    t = jnp.clip(-gain * levels.clipped(odd) / nonzero(curvature), -1, 1)
    z = state.z + t * state.shape.probe(u)
    return replace(
        state,
        z=z,
        value=state.value + t * (odd + t * even),
        average=state.average + LATENESS / (state.age + LATENESS) * (z - state.average),
        gradient=state.gradient.add(levels.clipped(odd), u, 1 / (state.window + 1)),
        age=state.age + 1,
        pairs=state.pairs + 1,
    )


def _after_pair(objective: Objective, state: NoisyState, u: Array, pair: Pair, on_axis: Any) -> NoisyState:
    state = _step_along(state, u, pair, on_axis)
    shape, rest = state.shape.after_pair(u, pair, state.levels, _widest(objective, state))
    weight = 1 / jnp.minimum((state.pairs + 1).astype(u.dtype), 6 + state.age / 8)
    learnt = shape, state.levels.after_pair(pair, weight).widened(rest)
    widest = _widest(objective, state, is_blind=True)
    checked = (state.shape.after_axis(pair, state.levels, widest), state.levels)
    shape, levels = select(on_axis, checked, learnt)
    # Each check of the axes comes after twice as many pairs as the last.
    sets, rest_of_set = jnp.divmod(state.pairs, 4 * state.n)
    again = (rest_of_set == 0) & (sets & (sets - 1) == 0)
    return replace(state, shape=shape.checking_axes(again), levels=levels)


def _revise_age(state: NoisyState) -> NoisyState:
    n, levels = state.n, state.levels
    drift = state.gradient.square / nonzero(CLEAR_DRIFT * (1 + 1 / n) * state.gradient.chance)
    noise = jnp.maximum(CLEAR_SLOPE * levels.variance / 2, jnp.finfo(drift.dtype).eps ** 4)
    slope = levels.odd_square / noise
    by_slope = jnp.maximum(slope, 1) ** min(1, PAIRS / 4 / n**0.5)
    fall = jnp.maximum(drift, 1) ** (PAIRS / state.window) * by_slope
    return replace(state, age=state.age / fall)


def _steer_width(objective: Objective, state: NoisyState, line: Line, u: Array) -> NoisyState:
    levels, reach, is_settled = state.levels, state.shape.reach, state.age > state.n
    weight = 1 / (4 + 2 * state.age / PAIRS / LATENESS)
    bias = state.bias.after(line, u, levels, weight)
    of_bias = bias.excess(levels, jnp.where(is_settled, state.age + state.n, 0), weight)
    widest = _widest(objective, state, is_blind=levels.curvature <= width.VISIBLE * levels.sigma)
    excess = jnp.maximum(jnp.maximum(width.excess(line, levels), of_bias), max_abs(reach / widest) ** 6)
    factor = width.factor_for(excess, rate=2 * (1 + state.age / 10) ** -0.5)
    is_rounded = jnp.all(reach <= objective.model.resolution**0.75 * jnp.abs(state.z))
    factor = jnp.where(is_rounded, jnp.maximum(factor, 1), factor)
    shape, levels = state.shape.widened(factor), levels.widened(factor)
    return replace(state, shape=shape, levels=levels, bias=bias.widened(factor, is_settled))


def _widest(objective: Objective, state: NoisyState, is_blind: Any = False) -> Array:
    blind_reach = jnp.where(is_blind, BLIND_REACH * state.lengths, jnp.inf)
    return jnp.minimum(width.widest(objective, state.z), blind_reach)


def _nominate(objective: Objective, state: NoisyState, centre: Point) -> NoisyState:
    """The average iterate, with the average of the values that were measured on the way."""
    fold = state.folding(objective)
    weight = jnp.minimum(PAIRS * LATENESS / (state.age + LATENESS), 1)
    blended = state.best.rows + weight * (centre.rows - state.best.rows)
    rows = jnp.where(state.best.is_defined, blended, centre.rows)
    constraints = None if centre.constraints is None else rows[1:]
    best = objective.assemble(fold(state.average), rows[0], centre.aux, constraints)
    best = select(centre.is_defined, best, state.best)
    state = replace(state, x=fold(state.z), best=best, nit=state.nit + 1)
    if objective.units is not None:
        return state
    optimality, passes = _test(objective, state, fold)
    has_fallen = state.first_value - state.best.value > width.AMPLE * state.unit * state.levels.sigma
    is_far = has_run_off(state.x, size_of_start(replace(objective, scale=state.lengths), state.origin))
    status = first_status((passes, Status.CONVERGED), (is_far & has_fallen, Status.UNBOUNDED))
    return replace(state, status=status, optimality=jnp.where(passes, optimality, jnp.inf))


def _test(objective: Objective, state: NoisyState, fold: Folding) -> tuple[Array, Array]:
    """An upper confidence bound on the gradient at the average, and whether it passes the stopping test."""
    n, levels = state.n, state.levels
    slopes, magnified = state.shape.slopes(n * state.gradient.mean)
    error = CONFIDENCE * jnp.sqrt(n * (state.gradient.chance + levels.variance / (4 * state.window)))
    stretch = jax.jvp(fold, (state.average,), (jnp.ones_like(slopes),))[1]
    per_z = jnp.where(state.shape.widths > 0, 1 / stretch, 0)
    gradient, errors = state.unit * slopes * per_z, state.unit * error * magnified * jnp.abs(per_z)
    root_curvature = jnp.sqrt(state.unit) * jnp.sqrt(levels.curvature) * magnified * jnp.abs(per_z)
    bound = max_abs(jnp.abs(gradient) + errors)
    # No probe can confirm a claim under noise. Newton's step must be negligible beside the scale.
    newton = (jnp.abs(gradient) + errors) / root_curvature / root_curvature
    is_short = max_abs(newton / state.lengths) <= relative_tol(objective) * 10
    has_seen_all = (state.pairs >= 3 * n + 3 * PAIRS) & (levels.curvature > 0)
    return bound, has_seen_all & is_short & (bound <= objective.limits.tol)
