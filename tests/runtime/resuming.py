"""The two halves of a broken run of each kind of state, in a process each: `resuming HALF FOLDER`."""

import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxopt_nsg as jn


def residuals(x):
    return jnp.concatenate([10**0.5 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def valley(x):
    return jnp.sum(10 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def solve(entry, **options):
    x0 = np.array([-2.0, 2.0, 2.5, 0.0])
    contract = entry.contract(entry.solver, entry.accuracy, entry.constraints)
    return contract.minimize(residuals if contract.pullbacks > 1 else valley, x0, key=3, **options)


def main(half, folder):
    # With the settings of the tests, the second half finds the programs that the first has compiled.
    import tests.conftest  # noqa: F401
    from tests.contract.roster import KINDS_OF_STATE

    for name, entry in KINDS_OF_STATE.items():
        if half == "first":
            unbroken = solve(entry, max_evals=3000, max_steps=100)
            jn.save(folder / f"{name}.unbroken", unbroken)
            # A cost that ends within a step shows that even half a line search is kept.
            cost = int(unbroken.nfev + unbroken.njev) * 2 // 5
            jn.save(folder / f"{name}.stopped", solve(entry, max_evals=cost, max_steps=100))
        else:
            state = jn.load(folder / f"{name}.stopped").state
            jn.save(folder / f"{name}.continued", solve(entry, max_evals=3000, max_steps=100, state=state))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
