import jaxopt_nsg as jn
from tests.contract.entry import Entry

ENTRIES = {
    "pso": Entry(jn.pso(), call_sites=2),
    "pso_nsg": Entry(jn.pso_nsg()),
    "pso_nsg-scouting": Entry(jn.pso_nsg(scouting=0.6), call_sites=4),
    "hopping": Entry(jn.hopping(), call_sites=1),
    "multistart": Entry(jn.multistart(jn.nsg()), call_sites=1),
    "published-pso_nsg": Entry(jn.published.pso_nsg()),
}
