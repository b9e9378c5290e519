"""Priors by name."""

from dynosim.core.plugins import load_class
from dynosim.slam.priors import Prior, PriorContext

DEFAULT_PRIOR = "cvm"
PRIORS = {
    "none": "dynosim.slam.priors:NoMotionModel",
    "cvm": "dynosim.slam.priors:ConstantVelocity",
}


def make_prior(name: str, context: PriorContext) -> Prior:
    return load_class(name, kind="prior", built_in=PRIORS, base=Prior)(context)
