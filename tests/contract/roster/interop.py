import optax

import jaxopt_nsg as jn
from tests.contract.entry import Entry

DECAYING = optax.exponential_decay(0.2, 200, 0.5)

ENTRIES = {
    "optax-adam": Entry(jn.from_optax(optax.adam(0.1)), call_sites=4),
    "optax-adam-spsa": Entry(
        jn.from_optax(optax.adam(DECAYING), oracle=jn.spsa()), accuracy=0.2, call_sites=6
    ),
}
