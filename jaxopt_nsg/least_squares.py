"""The front door for fits."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxopt_nsg.backend.tracing import is_eager
from jaxopt_nsg.base import checks
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.core.status import Status
from jaxopt_nsg.inputs.residuals import LOSSES, Fit, read_sigma
from jaxopt_nsg.minimize import solve_call
from jaxopt_nsg.runtime.result import Result
from jaxopt_nsg.solvers.population.base import Population


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    solver: Solver | Population | None = None,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    loss: str = "linear",
    loss_scale: float = 1.0,
    covariance: bool | None = None,
    **options: Any,
) -> Result:
    """Minimise `sum(ρ((r / sigma)²)) / 2` over the residuals r, and estimate the errors of the answer.

    Args:
        residuals: `residuals(x, *args)` gives an array or a pytree of them, real or complex.
        x0: the start, as in `minimize`.
        solver: any solver. Left unset it is `jn.levenberg_marquardt()`, unless the fit has constraints, a
            regularizer or stated noise. It is also the polish of the global solvers.
        sigma: the standard deviations of the residuals, a scalar or laid out like them; or their covariance
            matrix. A residual whose sigma is infinite is left out, and may be NaN.
        absolute_sigma: take `sigma` at its word. Otherwise only its ratios count, and the scatter of the
            residuals sets the size of the errors.
        loss: ρ(z): "linear" is z, "soft_l1" is 2 (√(1 + z) - 1), "huber" is z up to 1 and 2√z - 1 beyond,
            "cauchy" is log(1 + z), and "arctan" is arctan z.
        loss_scale: the weighted residual C at which the loss bends: ρ(z) becomes C² ρ(z / C²).
        covariance: whether to compute `jac`, `covariance` and `stderr`, which are dense. Left unset, they
            are computed up to 200 variables and 33 million entries of the Jacobian.
        options: those of `minimize`.

    Returns:
        A `Result` that also has `residuals`, `jac`, `covariance` and `stderr`.

    Example:
        >>> data = jnp.array([1.0, 2.0, 3.0])
        >>> fit = jn.least_squares(lambda mean: mean - data, 0.0)
        >>> print(f"{fit.x:.3f} ± {fit.stderr:.3f}")  # The mean, and its standard error 1 / √3.
        2.000 ± 0.577
    """
    fit = Fit(
        None if sigma is None else read_sigma(sigma),
        checks.positive("loss_scale", loss_scale),
        checks.one_of("loss", loss, LOSSES),
        checks.flag("absolute_sigma", absolute_sigma),
        None if covariance is None else checks.flag("covariance", covariance),
    )
    result = solve_call("least_squares", checks.function("residuals", residuals), x0, solver, options, fit)
    if is_eager() and result.status == Status.NON_FINITE:
        r = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result.residuals)])
        if (undefined := np.flatnonzero(~np.isfinite(r))).size:
            raise ValueError(
                f"residuals: {undefined.size} of {r.size} are NaN or infinite at x0, the first at index "
                f"{undefined[0]}. Look for NaN in the data. A sigma of infinity leaves a point out."
            )
    return result
