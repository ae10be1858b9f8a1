"""The two forms that a posterior takes: a conjugate distribution, or chains of draws."""

from bnbcp_ppl.posterior.conjugate import ConjugatePosterior
from bnbcp_ppl.posterior.sampled import SampledPosterior

Posterior = ConjugatePosterior | SampledPosterior
