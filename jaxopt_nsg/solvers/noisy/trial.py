"""One probe width and one gain for a whole run, from lines through its start."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs, nonzero
from jaxopt_nsg.base.pytree import pytree, select
from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.solvers.noisy import width
from jaxopt_nsg.solvers.noisy.differences import Levels, Prober
from jaxopt_nsg.solvers.noisy.width import Calibration

LINES = 8
"""After the search for a width, this many lines refine it and average the curvature."""


@pytree
class Trial:
    widths: Array
    calibration: Calibration
    levels: Levels
    lines: Array
    """Since the calibration."""

    @classmethod
    def open(cls, objective: Objective, x: Array, given: Any) -> "Trial":
        zero = jnp.zeros((), x.dtype)
        widths = width.first_width(objective, x) if given is None else jnp.full_like(x, given)
        return cls(widths, Calibration.open(x), Levels.of_noise(zero), jnp.int32(0))

    @property
    def is_done(self) -> Array:
        return self.lines >= LINES

    @property
    def newton_gain(self) -> Array:
        """What turns a one-pair estimate of the gradient into a Newton step along that pair."""
        widest = max_abs(self.widths)
        return widest / self.calibration.unit * (widest / nonzero(self.levels.curvature))

    def advanced(
        self, objective: Objective, x: Array, ledger: Ledger, later: Any, may_widen: bool
    ) -> tuple["Trial", Ledger]:
        key, ledger = ledger.draw()
        # The moves differ in size, since equal ones could alias with a periodic function.
        shares = jax.random.uniform(key, x.shape, x.dtype, -0.2, 0.2)
        d = jnp.where(shares < 0, -1 - shares, 1 - shares) * self.widths * (self.calibration.lines > 0)
        centre = jnp.clip(
            x, objective.bounds.lower + 2 * self.widths, objective.bounds.upper - 2 * self.widths
        )
        line, ledger = Prober(objective, objective.clip, self.calibration.unit).line(centre, d, ledger, later)
        filled = max_abs(self.widths / width.widest(objective, x))
        least = self.calibration.least_variance(objective, ledger)
        searching = self.calibration.after(line, self.levels, filled, least)
        levels = self.levels.after_repeat(line, 1 / 8, least)
        levels = levels.after_pair(line.near, 1 / (self.lines + 3).astype(x.dtype))
        excess = jnp.maximum(width.excess(line, levels), filled**6)
        factor = width.factor_for(excess, rate=1) if may_widen else jnp.ones_like(excess)
        refining = self.calibration, levels.widened(factor), factor
        calibration, levels, factor = select(self.calibration.is_done, refining, searching)
        widths = self.widths * factor if may_widen else self.widths
        lines = self.lines + self.calibration.is_done
        return replace(self, widths=widths, calibration=calibration, levels=levels, lines=lines), ledger
