import jaxopt_nsg as jn
from tests.contract.entry import Entry

ENTRIES = {
    "nsg": Entry(jn.nsg(), call_sites=1),
    "nsg-forward": Entry(jn.nsg(oracle=jn.finite_difference(1))),
    "nsg-one-pair": Entry(jn.nsg(oracle=jn.spsa())),
    "nsgsp": Entry(jn.nsgsp()),
    "bfgs": Entry(jn.bfgs(), call_sites=1),
    "lbfgs-central": Entry(jn.lbfgs(oracle=jn.finite_difference())),
    "spall": Entry(jn.spall(horizon=1000), accuracy=0.1, call_sites=5),
    "published-nsg": Entry(jn.published.nsg(), call_sites=1),
    "published-nsgsp": Entry(jn.published.nsgsp(), accuracy=5),
}
