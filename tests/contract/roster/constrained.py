import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

import jaxopt_nsg as jn
from tests.contract.entry import Entry

ROOMY_BALL = jn.NonlinearConstraint(lambda x: jnp.sum(ravel_pytree(x)[0] ** 2), upper=50)

ENTRIES = {
    "augmented-lagrangian": Entry(jn.augmented_lagrangian(), constraints=ROOMY_BALL, call_sites=3),
    "penalty-nsgsp": Entry(jn.penalty(jn.nsgsp()), constraints=ROOMY_BALL, call_sites=5),
    "penalty-fixed": Entry(jn.penalty(jn.nsg(), weight=100), constraints=ROOMY_BALL, call_sites=1),
}
