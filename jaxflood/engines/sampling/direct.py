"""The paper's direct method: inverse-cdf sampling from the two laws that enclose each loss."""

from jaxflood.engines.sampling.engine import SamplingEngine
from jaxflood.engines.sampling.kernels import by_inversion


class Direct(SamplingEngine):
    follows_dependence = True
    adds_claims = True
    can_stratify = True
    bytes_per_draw = 64
    sampler = staticmethod(by_inversion)
