"""The decomposition of a count matrix as a scikit-learn transformer."""

from numbers import Integral
from typing import Any, Self

import numpy as np
from scipy import sparse

import bnbcp_ppl as bnbcp
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.queries.export import optional_import
from bnbcp_ppl.queries.loadings import shares
from bnbcp_ppl.queries.tools import CHUNK

optional_import("sklearn", "bnbcp_ppl.sklearn", "scikit-learn")

from sklearn import base, utils  # noqa: E402
from sklearn.utils import validation  # noqa: E402

__all__ = ["BNBCP"]

_MODES = _SAMPLE, _FEATURE = "sample", "feature"


class BNBCP(base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, base.BaseEstimator):
    """Topics of a samples x features matrix of counts, of which it finds the number itself.

    Args:
        max_rank: an upper bound on the number of components.
        method, likelihood, prior, num_steps, num_restarts: as in `bnbcp_ppl.fit`.
        random_state: the seed, or a `RandomState` (None: NumPy's own) from which one is drawn.

    Attributes:
        components_: components x features. Each row sums to 1, and the heaviest is first.
        n_components_: how many were found.
        fit_: the `Fit`, whose modes are "sample" and "feature".

    >>> counts = 3 * [[40, 20, 0, 0], [60, 30, 0, 0], [0, 0, 30, 30], [0, 0, 20, 20]]
    >>> BNBCP().fit(counts).transform([[0, 0, 25, 25]]).round(1)
    array([[0., 1.]])
    """

    def __init__(
        self,
        max_rank: int = 50,
        *,
        method: str = "vb",
        likelihood: Any = None,
        prior: "bnbcp.Prior | None" = None,
        num_steps: int | None = None,
        num_restarts: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.max_rank, self.method, self.likelihood = max_rank, method, likelihood
        self.prior, self.num_steps, self.num_restarts = prior, num_steps, num_restarts
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of `X`: an array, a sparse matrix or a frame. `y` is ignored."""
        tensor, options = self._tensor(self._counts(X, reset=True)), self.get_params(deep=False)
        if not isinstance(seed := options.pop("random_state"), Integral):
            seed = utils.check_random_state(seed).randint(2**31 - 1)
        return self._keep(bnbcp.fit(tensor, seed=int(seed), progress=False, **options))

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Take in further samples, by `bnbcp_ppl.update`.

        The components may change in number and order; `fit_.renumbering` says which became which.
        """
        if not hasattr(self, "fit_"):
            return self.fit(X)
        tensor = self._tensor(self._counts(X))
        return self._keep(bnbcp.update(self.fit_, tensor, append=_SAMPLE)) if tensor.nnz else self

    def transform(self, X: Any) -> Floats:
        """Samples x components: the share of each sample's counts that each component explains."""
        validation.check_is_fitted(self, "fit_")
        return self._mixtures(self._counts(X))

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log-probability of an event's feature, given its sample. Higher is better.

        Each sample's events are halved at random, and each half is predicted from the other. So a
        surplus component gains nothing, and scores compare across settings.
        """
        validation.check_is_fitted(self, "fit_")
        counts = self._counts(X)
        if not counts.nnz:
            raise ValueError("X has no nonzero count, so there is nothing to score.")
        first = np.random.default_rng(0).binomial(counts.data.astype(np.int64), 0.5)
        total, size = 0.0, max(CHUNK // self.n_components_, 1)
        for seen in (first, counts.data - first):
            mixtures = self._mixtures(sparse.coo_array((seen, counts.coords), counts.shape))
            for start in range(0, counts.nnz, size):
                part = slice(start, start + size)
                products = mixtures[counts.row[part]] * self.components_.T[counts.col[part]]
                logs = np.log(np.maximum(products.sum(axis=1), 1e-300))
                total += (counts.data[part] - seen[part]) @ logs
        return float(total / counts.data.sum())

    def _counts(self, X: Any, reset: bool = False) -> sparse.coo_array:
        X = validation.validate_data(self, X, reset=reset, accept_sparse="csr", dtype=np.float64)
        validation.check_non_negative(X, "BNBCP")
        counts = sparse.coo_array(X, copy=True)
        counts.sum_duplicates()
        counts.eliminate_zeros()
        if len(fractions := counts.data[counts.data % 1 != 0]):
            raise ValueError(
                f"BNBCP takes counts, which are whole numbers, but X holds {fractions[0]}. Pass "
                "them unscaled: from CountVectorizer, say, not from TfidfVectorizer."
            )
        return counts

    def _tensor(self, counts: sparse.coo_array) -> "bnbcp.CountTensor":
        names = getattr(self, "feature_names_in_", range(counts.shape[1]))
        return bnbcp.CountTensor.from_array(counts, _MODES, labels={_FEATURE: names})

    def _mixtures(self, counts: sparse.coo_array) -> Floats:
        loadings = bnbcp.fold_in(self.fit_, self._tensor(counts), _SAMPLE)
        return shares(loadings.to_numpy() * self.fit_.weights)

    def _keep(self, fit: "bnbcp.Fit") -> Self:
        self.fit_, self.components_ = fit, fit.factors[_FEATURE].to_numpy().T
        self.n_components_ = self._n_features_out = fit.rank
        return self

    def __sklearn_tags__(self) -> utils.Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.positive_only = True
        tags.input_tags.categorical = True  # scikit-learn's only way to ask for whole numbers
        return tags
