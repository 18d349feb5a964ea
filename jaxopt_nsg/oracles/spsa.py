"""Gradients by simultaneous perturbation: each pair of probes moves every variable at once."""

from dataclasses import replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.numerics import dot, max_abs, nonzero, reciprocal
from jaxopt_nsg.base.pytree import static
from jaxopt_nsg.base.recipe import maker, part
from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.oracles.base import Estimate, Oracle, Site
from jaxopt_nsg.oracles.probing import ProbeState, ProbingOracle, batch_size, finest_width, value_error

FULL = "full"


@part
class SPSA(ProbingOracle):
    pairs: int | str = static()
    width: Any
    decay: Any
    common_noise: bool = static()

    def partial(self, objective: Objective) -> bool:
        return self.pairs != FULL

    def needs_value(self, objective: Objective) -> bool:
        return self.width is None

    def cost(self, objective: Objective, state: ProbeState) -> int:
        return 2 * self._pair_count(objective)

    def estimate(
        self, objective: Objective, site: Site, state: ProbeState, ledger: Ledger
    ) -> tuple[Estimate, ProbeState, Ledger]:
        pairs, n = self._pair_count(objective), objective.size
        centre, width = _fit_in_box(objective, site.point.x, self._width(objective, site, state))
        if site.held is not None:
            centre, width = jnp.where(site.held, site.point.x, centre), jnp.where(site.held, 0, width)
        size = batch_size(pairs, 2 * n)
        key, ledger = ledger.draw()
        columns = jax.random.rademacher(key, (n,), centre.dtype) if self.pairs == FULL else None

        def signs_from(first: Array) -> Array:
            if columns is not None:
                return _hadamard_rows(first, size, n).astype(centre.dtype) * columns[None, :]
            batch_key = key if size == pairs else jax.random.fold_in(key, first)
            return jax.random.rademacher(batch_key, (size, n), centre.dtype)

        def add_batch(i: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            total, squares, bend, ledger = carry
            signs = signs_from(i * size)
            moves = jnp.stack([signs, -signs], axis=1).reshape(-1, n) * width[None, :]
            probes = centre[None, :] + moves
            later, sharing = 2 * (pairs - (i + 1) * size), 2 if self.common_noise else 1
            points, ledger = objective.probe_retrying(probes, ledger, later=later, sharing=sharing)
            up, down = points.value.reshape(-1, 2).T
            slopes = (up - down) / 2
            bend += jnp.sum(jnp.abs(up + down - 2 * site.point.value))
            return total + slopes @ signs, squares + dot(slopes, slopes), bend, ledger

        zero = jnp.zeros((), centre.dtype)
        start = (jnp.zeros_like(centre), zero, zero, ledger)
        total, squares, bend, ledger = jax.lax.fori_loop(
            jnp.int32(0), jnp.int32(pairs // size), add_batch, start
        )
        over_width = reciprocal(width)
        finite_bend = jnp.where(jnp.isfinite(bend), bend, 0)
        of_value = value_error(objective, site) + objective.model.resolution * finite_bend / pairs / 4
        error = of_value * over_width * (2 * pairs) ** -0.5
        estimate = Estimate(total / pairs * over_width, error)
        if self.partial(objective):
            # The true slope along `total * width` is known exactly: it is `squares`.
            norm = nonzero(max_abs(width)) * nonzero(max_abs(total))
            explored = total / nonzero(max_abs(total)) * (width / nonzero(max_abs(width)))
            sketch = explored * (squares / norm / nonzero(dot(explored, explored)))
            estimate = replace(estimate, sketch=sketch)
        if self.width is not None:
            return estimate, replace(state, estimates=state.estimates + 1), ledger
        return estimate, self.adapt(objective, state, site, bend / pairs, jnp.sqrt(squares / pairs)), ledger

    def follow(self, objective: Objective, state: ProbeState, x: Array, step: Array) -> ProbeState:
        """Without noise, a probe is never wider than the last step."""
        moved = max_abs(step / objective.lengths(x))
        share = jnp.where(state.noisy | (moved == 0), state.share, jnp.minimum(state.share, moved))
        return replace(state, share=share)

    def narrow(
        self, objective: Objective, state: ProbeState, x: Array, factor: Any
    ) -> tuple[ProbeState, Any]:
        if self.width is not None:
            return state, False
        is_wide = (state.share > objective.model.resolution ** (1 / 3)) & ~state.noisy
        return replace(state, share=jnp.where(is_wide, state.share * factor, state.share)), is_wide

    def _pair_count(self, objective: Objective) -> int:
        return self.pairs if isinstance(self.pairs, int) else 1 << (objective.size - 1).bit_length()

    def _width(self, objective: Objective, site: Site, state: ProbeState) -> Array:
        x = site.point.x
        if self.width is None:
            is_wide = (state.share > objective.model.resolution ** (1 / 3)) | (site.noise > 0)
            wide = jnp.where(is_wide, state.share * objective.lengths(x), 0)
            return jnp.maximum(wide, finest_width(objective, x))
        return jnp.broadcast_to(self.width / (state.estimates + 1).astype(x.dtype) ** self.decay, x.shape)


def in_every_direction(oracle: Oracle) -> Oracle:
    """SPSA with a full set of pairs, and any other oracle as it is."""
    return replace(oracle, pairs=FULL) if isinstance(oracle, SPSA) else oracle


def _fit_in_box(objective: Objective, x: Array, width: Array) -> tuple[Array, Array]:
    """A centre and widths with both probes inside: shrink to no less than a tenth, then move inward."""
    if objective.box is None:
        return x, width
    lower, upper = objective.box
    width = jnp.clip(jnp.minimum(*objective.room(x)), width / 10, width)
    width = jnp.minimum(width, (upper - lower) / 2)
    return jnp.clip(x, lower + width, upper - width), width


def _hadamard_rows(first: Array, rows: int, n: int) -> Array:
    """Rows of Sylvester's matrix, whose entry (i, j) is -1 if i and j share an odd number of bits."""
    i = first + jnp.arange(rows, dtype=jnp.int32)
    shared_bits = jax.lax.population_count(i[:, None] & jnp.arange(n, dtype=jnp.int32)[None, :])
    return 1 - 2 * (shared_bits & 1)


@maker()
def spsa(
    pairs: int | Literal["full"] = 1,
    *,
    width: float | None = None,
    decay: float | None = None,
    common_noise: bool = False,
) -> Oracle:
    """Simultaneous perturbation: the mean over pairs of `(f(x + cΔ) - f(x - cΔ)) / (2cΔ)`, with Δ of ±1.

    Args:
        pairs: how many independent pairs to average, at 2 values each. "full" takes an orthogonal set, as
            many as the next power of 2 from the number of variables, which is exact on quadratics.
        width: a fixed schedule, `c = width / k**decay` for estimate k. Left unset, c starts at a tenth of
            the box, which smooths over ripples, and follows the steps down, or the noise.
        decay: the schedule's exponent; 0.101 unless given.
        common_noise: give both probes of a pair the same noise key.

    Returns:
        An oracle, for a solver's `oracle=`.

    Example:
        >>> f = lambda x: jnp.sum(x**2)
        >>> value, gradient = jn.value_and_grad(f, jn.spsa("full"))(jnp.array([1.0, 2.0]))
        >>> print(gradient.round(3))
        [2. 4.]
    """
    if width is None and decay is not None:
        raise ValueError("decay sets the schedule of a fixed width, so give width too.")
    return SPSA(
        checks.one_of("pairs", pairs, [FULL])
        if isinstance(pairs, str)
        else checks.size("pairs", pairs, most=2**24),
        None if width is None else checks.positive("width", width),
        checks.real("decay", 0.101 if decay is None else decay, 0),
        checks.flag("common_noise", common_noise),
    )
