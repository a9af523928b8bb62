"""The paper's rivals. Each serves any problem that is a `TangentIterate`."""

from rlm._optimize.rivals.first_order import ConjugateGradients, SteepestDescent
from rlm._optimize.rivals.regularised_newton import RegularisedNewton
from rlm._optimize.rivals.trust_region import TrustRegion
from rlm._optimize.settings import Methods

RIVALS: Methods = {
    "rtr": TrustRegion,
    "rsd": SteepestDescent,
    "rcg": ConjugateGradients,
    "arnt": RegularisedNewton,
}
