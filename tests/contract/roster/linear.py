import numpy as np
from scipy import sparse

import jaxopt_nsg as jn
from tests.contract.entry import Entry

ROWS = np.array([[1.0, 1.0, 1.0, 1.0], [1.0, -1.0, 0.0, 2.0]])
DENSE = jn.LinearConstraint(ROWS, -13, 13)
SPARSE = jn.LinearConstraint(sparse.csr_array(ROWS), -13, 13)

ENTRIES = {
    "reduced-gradient": Entry(jn.reduced_gradient(), constraints=DENSE, call_sites=1),
    "reduced-gradient-sparse": Entry(jn.reduced_gradient(), constraints=SPARSE, call_sites=1),
    "sprgb": Entry(jn.sprgb(), constraints=DENSE, call_sites=2),
    "frank-wolfe": Entry(jn.frank_wolfe(), accuracy=0.5, constraints=DENSE, call_sites=1),
    "published-rgb": Entry(jn.published.rgb(), accuracy=1e-3, constraints=DENSE, call_sites=1),
    "published-sprgb": Entry(
        jn.published.sprgb(candidates=5), accuracy=1e-3, constraints=DENSE, call_sites=2
    ),
}
