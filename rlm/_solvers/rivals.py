"""The paper's rivals. Each serves any problem that is a `TangentIterate`."""

from rlm._solvers.first_order import ConjugateGradients, SteepestDescent
from rlm._solvers.regularised_newton import RegularisedNewton
from rlm._solvers.settings import Methods
from rlm._solvers.trust_region import TrustRegion

RIVALS: Methods = {
    "rtr": TrustRegion,
    "rsd": SteepestDescent,
    "rcg": ConjugateGradients,
    "arnt": RegularisedNewton,
}
