"""The line-search method: any direction, any search and any oracle in one state machine.

A pass evaluates one point. Usually that is a trial of the line search. Otherwise it is a *landing*, which is
taken whatever its value: the start, a new estimate at the same place, or a return to a better point. So the
objective appears once in the program, and a run can stop and resume between any two evaluations.

`trial` and `arrival` make the ordinary step. Only a pass that is out of the ordinary pays for a `review`.
"""

from jaxopt_nsg.solvers.descent.method import Descent
from jaxopt_nsg.solvers.descent.parts import FIRST_STEP
from jaxopt_nsg.solvers.descent.state import DescentState
from jaxopt_nsg.solvers.descent.verdict import CONFIRMATIONS, DIVERGED

__all__ = ["CONFIRMATIONS", "DIVERGED", "FIRST_STEP", "Descent", "DescentState"]
