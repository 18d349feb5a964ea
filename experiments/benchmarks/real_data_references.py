"""Solutions of the real models by statsmodels, scikit-learn and SciPy, checked by their KKT conditions.

They are found on orthogonalised columns, where the problems are easy. JAX supplies only derivatives.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize
from sklearn.linear_model import Lasso
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import OLS

from experiments.benchmarks import real_data_models as losses
from experiments.benchmarks.real_data_models import Data, Model

ACCURACY = 1e-3
"""Of the log-likelihood; of a lasso, relative to its value; of a constraint, in its standard errors."""
ROUNDINGS = 1000
KKT_ERROR = 1e-5
"""The most that a reference may miss its KKT conditions by, in standard errors."""


class Reference(NamedTuple):
    model: Model
    """In float64, with its numbers rounded to the run's dtype."""
    x: np.ndarray
    fun: float
    root: np.ndarray
    """`root @ root.T` is the covariance of the fit without constraints or penalty."""
    allowed: float
    """How far from `fun` a right answer may be."""
    slack: np.ndarray
    """How far a right answer may miss each constraint. Bounds have none."""
    kkt_error: float
    active: int
    """The number of constraints that bind, or of a lasso's zeros."""

    def is_feasible(self, x: np.ndarray) -> bool:
        with np.errstate(all="ignore"):
            return bool(np.all(_constraints(self.model, x)[0] <= self.slack))


@functools.partial(jax.jit, static_argnums=0)
def _traced_derivatives(loss: Any, x: Any, data: Data) -> tuple[Any, Any]:
    gradient = jax.grad(lambda x: loss(x, data, jnp))
    return jax.jacfwd(lambda x: (gradient(x),) * 2, has_aux=True)(x)[::-1]


def _derivatives(model: Model, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the Hessian of the loss."""
    with jax.enable_x64(True):
        return jax.device_get(_traced_derivatives(model.loss, x, model.data))


def _constraints(model: Model, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values that must not exceed 0, and their Jacobian. Bounds come first, and an equality gives two."""
    values, normals = [np.zeros(0)], [np.zeros((0, x.size))]
    for A, lower, upper in filter(None, [model.bounds and (np.eye(x.size), *model.bounds), model.rows]):
        for sign, side in ((-1, lower), (1, upper)):
            values.append(sign * (A @ x - side)[np.isfinite(side)])
            normals.append(sign * A[np.isfinite(side)])
    if model.ball is not None:
        values.append(np.array([model.squared_slopes(x) - model.ball]))
        normals.append(2 * x[None] * np.isin(np.arange(x.size), np.arange(1, model.data.X.shape[1])))
    return np.concatenate(values), np.concatenate(normals)


def _orthogonalise(model: Model) -> tuple[Model, np.ndarray]:
    """The plain loss in variables `u` whose columns are orthogonal, and the `T` of `x = T @ u`."""
    X = model.data.X
    Q, R = np.linalg.qr(X)
    # The signs of a QR factorisation are arbitrary, and the starts must not depend on them.
    scale = np.sign(np.diag(R)) * np.sqrt(len(X))
    T = np.eye(model.size)
    T[: len(R), : len(R)] = linalg.solve_triangular(R, np.diag(scale))
    return Model(model.loss, model.data._replace(X=Q * scale)), T


def _fit(model: Model) -> np.ndarray:
    """The minimiser of the plain loss."""
    X, y, extra = model.data
    if model.loss in (losses.gaussian, losses.squares):
        fit = OLS(y, X).fit()
        return np.r_[fit.params, np.log(fit.ssr / len(y)) / 2][: model.size]
    if model.loss is losses.logistic:
        return GLM(np.c_[y, extra - y], X, families.Binomial()).fit(tol=1e-12).params
    if model.loss is losses.poisson:
        return GLM(y, X, families.Poisson()).fit(tol=1e-12).params
    if model.loss is losses.cox:
        return PHReg(len(y) - y, X, extra, ties="breslow").fit().params
    # An exponential survival time has the likelihood of a Poisson count of events.
    u = -GLM(extra, X, families.Poisson(), exposure=y).fit(tol=1e-12).params
    if model.loss is losses.exponential:
        return u
    return optimize.root(lambda u: _derivatives(model, u), np.r_[u, 0], jac=True, method="lm", tol=1e-14).x


def _lasso(model: Model) -> np.ndarray:
    fit = Lasso(float(model.l1[1]), tol=1e-14, max_iter=1_000_000).fit(model.data.X[:, 1:], model.data.y)
    return np.r_[fit.intercept_, fit.coef_]


def _constrained(model: Model, plain: Model, T: np.ndarray, u: np.ndarray, root: np.ndarray) -> np.ndarray:
    """SLSQP, in variables `z` that are standard errors from the free fit `u`."""
    x = lambda z: T @ (u + root @ z)
    errors = np.linalg.norm(_constraints(model, T @ u)[1] @ T @ root, axis=1)
    z = optimize.minimize(
        lambda z: plain.value(u + root @ z),
        np.zeros_like(u),
        jac=lambda z: _derivatives(plain, u + root @ z)[0] @ root,
        method="SLSQP",
        constraints={
            "type": "ineq",
            "fun": lambda z: -_constraints(model, x(z))[0] / errors,
            "jac": lambda z: -_constraints(model, x(z))[1] @ T @ root / errors[:, None],
        },
        options={"ftol": 1e-14, "maxiter": 1000},
    ).x
    return x(z) if model.bounds is None else np.clip(x(z), *model.bounds)


def _kkt(model: Model, x: np.ndarray, gradient: np.ndarray, root: np.ndarray) -> tuple[float, int]:
    """The error in the KKT conditions, and the number of multipliers that are not 0.

    Args:
        model: the model.
        x: the point.
        gradient: of the loss, times `root`.
        root: of the inverse Hessian, which makes the error a distance in standard errors.
    """
    if model.l1 is None:
        values, normals = _constraints(model, x)
        values = values / np.linalg.norm(normals @ root, axis=1)
        miss, normals, limits = values.max(initial=0), normals[values > -KKT_ERROR] @ root, (0, np.inf)
    else:
        gradient = gradient + (model.l1 * np.sign(x)) @ root
        miss, normals, limits = 0, (model.l1[:, None] * root)[x == 0], (-1, 1)
    if not len(normals):
        return max(miss, float(np.linalg.norm(gradient))), 0
    fit = optimize.lsq_linear(normals.T, -gradient, limits, method="bvls", tol=1e-14)
    return max(miss, float(np.linalg.norm(fit.fun))), int(np.count_nonzero(fit.x))


@functools.cache
def reference(model: Model, dtype: str) -> Reference:
    """The solution for the data as `dtype` holds them. It raises if the KKT conditions are not met."""
    model = model.astype(dtype).astype(float)
    plain, T = _orthogonalise(model)
    u = _fit(plain)
    # The factorisation fails unless the minimum is strict.
    root = np.linalg.cholesky(np.linalg.inv(_derivatives(plain, u)[1]))
    x, variance = T @ u, 1.0
    if model.l1 is not None:
        # A mean square is a log-likelihood times this.
        x, variance = _lasso(model), 2 * plain.value(u) / len(model.data.y)
    elif _constraints(model, x)[0].size:
        x = _constrained(model, plain, T, u, root)
    gradient = _derivatives(plain, linalg.solve_triangular(T, x))[0]
    error, active = _kkt(model, x, gradient @ root, T @ root)
    error, root = error / np.sqrt(variance), T @ root * np.sqrt(variance)
    if not error <= KKT_ERROR:
        raise RuntimeError(f"The reference of {model.name} misses its KKT conditions by {error:.2g}.")

    fun, (g, H), eps = model.value(x), _derivatives(model, x), float(np.finfo(dtype).eps)
    dx = eps * np.abs(x)
    rounding = eps * abs(fun) + np.abs(g) @ dx + np.diag(H) @ dx**2 / 2
    allowed = max(ACCURACY * (1 if model.l1 is None else fun), ROUNDINGS * rounding)
    normals = _constraints(model, x)[1]
    slack = np.maximum(ACCURACY * np.linalg.norm(normals @ root, axis=1), ROUNDINGS * np.abs(normals) @ dx)
    slack[: _constraints(replace(model, rows=None, ball=None), x)[0].size] = 0
    return Reference(model, x, fun, root, allowed, slack, error, active)
