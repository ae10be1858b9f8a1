"""Beta-negative binomial CP decomposition (Hu, Rai, Chen, Harding and Carin, 2015)."""

import numpyro

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.model.distributions import LogGamma, LogitBeta, dirichlet
from bnbcp_ppl.model.likelihoods import Choice
from bnbcp_ppl.model.minibatch import Minibatch
from bnbcp_ppl.model.observation import observe
from bnbcp_ppl.model.prior import Prior, check_dynamic, label_concentrations


def bnbcp_model(
    tensor: CountTensor | Minibatch,
    max_rank: int,
    prior: Prior | None = None,
    likelihood: Choice = "poisson",
) -> None:
    """The NumPyro model that every engine fits.

        p_r      ~ Beta(c eps, c (1 - eps))
        lambda_r ~ Gamma(g, scale p_r / (1 - p_r))
        u_r^(k)  ~ Dirichlet(a_k base_k)
        y_i      ~ Poisson(sum_r lambda_r prod_k u_r^(k)[i_k])

    Its latent sites are `logit_p`, `log_weights` and one `factor_<mode>` a mode, (max_rank, size).
    A dynamic mode has `path_<mode>` too, and perhaps `season_<mode>`.
    """
    prior = prior or Prior()
    check_dynamic(prior, tensor)
    c, eps, g = prior.c, prior.eps_at(max_rank), prior.g
    log_scale = prior.log_scale(tensor, max_rank)
    a = {mode: label_concentrations(prior, mode, tensor, max_rank) for mode in tensor.modes}

    with numpyro.plate("component", max_rank):
        logit_p = numpyro.sample("logit_p", LogitBeta(c * eps, c * (1 - eps)))
        log_weights = numpyro.sample("log_weights", LogGamma(g, log_scale=logit_p + log_scale))
        factors = [numpyro.sample(f"factor_{mode}", dirichlet(a[mode])) for mode in tensor.modes]
    observe(tensor, factors, log_weights, likelihood)
