"""Every solver, as the contract suite runs it."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from scipy import sparse

import jaxopt_nsg as jn
from jaxopt_nsg.contract import CENTRE, WEIGHTS, Contract, bowl


@dataclass(frozen=True)
class FitContract(Contract):
    """The bowl as a sum of squares."""

    pullbacks: int = 4

    def fun(self, x, centre=CENTRE, noise=0):
        residuals = jnp.asarray(np.sqrt(2 * WEIGHTS), x.dtype) * (x - jnp.asarray(centre, x.dtype))
        return residuals * jnp.sqrt(jnp.maximum(1 + noise / bowl(x, centre), 1e-9))

    def minimize(self, fun, x0, **options):
        return jn.least_squares(fun, x0, self.solver, bounds=(-3, 3), **options)


class ProximalContract(Contract):
    """The bowl as a smooth part and a regularizer."""

    def fun(self, x, centre=CENTRE, noise=0):
        return bowl(x, centre) + noise - jnp.sum(x)

    def minimize(self, fun, x0, **options):
        return super().minimize(fun, x0, regularizer=SUM, **options)


class GridContract(Contract):
    """Three variables are discrete, and the minimisers lie on their grids."""

    def minimize(self, fun, x0, **options):
        return super().minimize(fun, x0, grid=[0.5, [-3, -2, -1, 1, 2], 0, 1], **options)


SUM = jn.regularizers.custom(
    lambda x: jnp.sum(ravel_pytree(x)[0]), lambda x, step: jax.tree.map(lambda leaf: leaf - step, x)
)


@dataclass(frozen=True)
class Entry:
    """A solver on the contract suite's roster."""

    solver: Any
    accuracy: float = 1e-4
    """How near it must come to the minimiser of a small quadratic in a box, in float64."""
    constraints: Any = ()
    """For solvers that need some: two rows, of which the first is `x[0] <= MOST`."""
    call_sites: int = 3
    """The most copies of the objective in the traced solve."""
    contract: type = Contract


DECAYING = optax.exponential_decay(0.2, 200, 0.5)
MOST = 0.75
"""The first row holds the first variable here, short of its minimum. The second row is never active."""
CURVED = jn.NonlinearConstraint(
    lambda x: jnp.stack([ravel_pytree(x)[0][0], jnp.sum(ravel_pytree(x)[0] ** 2)]), upper=[MOST, 50]
)
ROWS = np.array([[1.0, 0.0, 0.0, 0.0], [1.0, -1.0, 0.0, 2.0]])
DENSE = jn.LinearConstraint(ROWS, -13, [MOST, 13])
SPARSE = jn.LinearConstraint(sparse.csr_array(ROWS), -13, [MOST, 13])

ROSTER = {
    "nsg": Entry(jn.nsg(), call_sites=1),
    "nsg-forward": Entry(jn.nsg(oracle=jn.finite_difference(1))),
    "nsg-one-pair": Entry(jn.nsg(oracle=jn.spsa())),
    "nsgsp": Entry(jn.nsgsp()),
    "bfgs": Entry(jn.bfgs(), call_sites=1),
    "lbfgs-central": Entry(jn.lbfgs(oracle=jn.finite_difference())),
    "proximal": Entry(None, call_sites=1, contract=ProximalContract),
    "levenberg-marquardt": Entry(jn.levenberg_marquardt(), call_sites=1, contract=FitContract),
    "grid": Entry(jn.hopping(), call_sites=2, contract=GridContract),
    "spall": Entry(jn.spall(horizon=1000), accuracy=0.1, call_sites=5),
    "second-order-spsa": Entry(jn.second_order_spsa(), accuracy=0.1, call_sites=6),
    "published-nsg": Entry(jn.published.nsg(), call_sites=2),
    # With its one pair it stops wherever that is orthogonal to the gradient, and no accuracy could be asked.
    "published-nsgsp": Entry(jn.published.nsgsp(oracle=jn.spsa("full", width=0.01)), 1e-3, call_sites=6),
    "steepest-descent": Entry(jn.steepest_descent(), call_sites=1),
    "conjugate-gradient": Entry(jn.conjugate_gradient(), call_sites=1),
    "optax-adam": Entry(jn.from_optax(optax.adam(0.1)), call_sites=4),
    "optax-adam-spsa": Entry(
        jn.from_optax(optax.adam(DECAYING), oracle=jn.spsa()), accuracy=0.2, call_sites=6
    ),
    "pso": Entry(jn.pso(), call_sites=2),
    "cma_es": Entry(jn.cma_es(), call_sites=2),
    "pso_nsg": Entry(jn.pso_nsg()),
    "pso_nsg-cma": Entry(jn.pso_nsg(cma_share=0.6), call_sites=4),
    "hopping": Entry(jn.hopping(), call_sites=1),
    "multistart": Entry(jn.multistart(jn.nsg()), call_sites=1),
    "published-pso_nsg": Entry(jn.published.pso_nsg()),
    "augmented-lagrangian": Entry(jn.augmented_lagrangian(), constraints=CURVED, call_sites=4),
    "sqp": Entry(jn.sqp(), constraints=CURVED, call_sites=1),
    "sqp-spsa": Entry(jn.sqp(oracle=jn.spsa()), constraints=CURVED),
    "penalty-nsgsp": Entry(jn.penalty(jn.nsgsp()), constraints=CURVED, call_sites=5),
    "penalty-fixed": Entry(jn.penalty(jn.nsg(), weight=1e8), constraints=CURVED, call_sites=1),
    "reduced-gradient": Entry(jn.reduced_gradient(), constraints=DENSE, call_sites=1),
    "reduced-gradient-sparse": Entry(jn.reduced_gradient(), constraints=SPARSE, call_sites=1),
    "sprgb": Entry(jn.sprgb(), constraints=DENSE, call_sites=2),
    "frank-wolfe": Entry(jn.frank_wolfe(), accuracy=0.5, constraints=DENSE, call_sites=1),
    "published-rgb": Entry(jn.published.rgb(), accuracy=1e-3, constraints=DENSE, call_sites=2),
    "published-sprgb": Entry(
        jn.published.sprgb(candidates=5), accuracy=1e-3, constraints=DENSE, call_sites=2
    ),
}

ALIKE = (
    *("nsg-forward", "steepest-descent", "optax-adam", "pso_nsg", "multistart", "sqp-spsa", "penalty-nsgsp"),
    *("reduced-gradient", "frank-wolfe", "published-nsg", "published-rgb"),
)
"""Their states are made of parts that other entries have too."""
KINDS_OF_STATE = {name: entry for name, entry in ROSTER.items() if name not in ALIKE}

MOST_EQUATIONS = {
    "nsg": 2100,
    "nsg-forward": 3000,
    "nsg-one-pair": 3100,
    "nsgsp": 3000,
    "bfgs": 2400,
    "lbfgs-central": 3200,
    "proximal": 2800,
    "levenberg-marquardt": 2400,
    "grid": 4200,
    "spall": 2500,
    "second-order-spsa": 3000,
    "published-nsg": 2100,
    "published-nsgsp": 4200,
    "steepest-descent": 2200,
    "conjugate-gradient": 2300,
    "optax-adam": 1200,
    "optax-adam-spsa": 2300,
    "pso": 900,
    "cma_es": 1100,
    "pso_nsg": 3800,
    "pso_nsg-cma": 4700,
    "hopping": 2900,
    "multistart": 2300,
    "published-pso_nsg": 1900,
    "augmented-lagrangian": 4800,
    "sqp": 2600,
    "sqp-spsa": 3900,
    "penalty-nsgsp": 5600,
    "penalty-fixed": 2500,
    "reduced-gradient": 3900,
    "reduced-gradient-sparse": 2800,
    "sprgb": 4900,
    "frank-wolfe": 4100,
    "published-rgb": 4800,
    "published-sprgb": 2500,
}
"""Caps on each traced solve. Raise one only for a gain that is worth the longer wait."""
