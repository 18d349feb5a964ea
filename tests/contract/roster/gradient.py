import jaxopt_nsg as jn
from tests.contract.entry import Entry

ENTRIES = {
    "steepest-descent": Entry(jn.steepest_descent(), call_sites=1),
    "conjugate-gradient": Entry(jn.conjugate_gradient(), call_sites=1),
}
