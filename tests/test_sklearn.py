import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from example_fits import topics
from scipy import sparse
from sklearn.feature_extraction.text import CountVectorizer, TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from bnbcp_ppl.sklearn import BNBCP

pytestmark = pytest.mark.filterwarnings("ignore::bnbcp_ppl.FitWarning")


@estimator_checks.parametrize_with_checks([BNBCP(3)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def texts():
    rng, words = np.random.default_rng(0), [["cat", "dog", "pet"], ["tax", "law", "vote"]]
    classes = np.arange(40) % 2
    return [" ".join(rng.choice(words[each], 30)) for each in classes], classes


def test_in_a_pipeline():
    documents, classes = texts()
    pipeline = make_pipeline(CountVectorizer(), BNBCP(), LogisticRegression()).fit(
        documents, classes
    )
    assert pipeline.predict(["my dog and cat", "a vote on tax"]).tolist() == [0, 1]
    assert pipeline[:2].get_feature_names_out().tolist() == ["bnbcp0", "bnbcp1"]
    np.testing.assert_allclose(pipeline[:2].transform(["unheard of"]), 0.5, atol=0.01)
    with pytest.raises(ValueError, match="not from TfidfVectorizer"):
        make_pipeline(TfidfVectorizer(), BNBCP()).fit(documents)


@pytest.mark.parametrize("num_jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_grid_search_finds_the_rank(num_jobs):
    search = GridSearchCV(BNBCP(), {"max_rank": [1, 2, 4]}, cv=2, n_jobs=num_jobs)
    search.fit(sparse.csr_array(topics()[0][:100]))
    assert (np.diff(search.cv_results_["mean_test_score"]) > 0.05).all()
    assert search.best_estimator_.n_components_ == 4


def test_it_gives_the_fits_own_mixtures_and_loadings():
    counts, fit = topics()
    frame = pd.DataFrame(counts[:300], columns=fit.labels["word"])
    model = BNBCP(8).set_output(transform="pandas")
    mixtures = model.fit_transform(frame)
    assert model.fit_.labels["feature"].tolist() == list(frame) == list(model.feature_names_in_)
    assert list(mixtures) == [f"bnbcp{i}" for i in range(4)]
    np.testing.assert_allclose(model.components_, fit.factors["word"].T)
    np.testing.assert_allclose(mixtures, fit.mixtures("doc"), atol=0.02)


def test_the_score_is_of_events_that_the_mixture_did_not_see():
    counts = np.kron(np.eye(2, dtype=int), np.full((5, 4), 100))
    model = BNBCP().fit(counts)
    assert model.score(counts) == pytest.approx(np.log(1 / 4), abs=0.01)
    assert model.score(np.eye(8)) == pytest.approx(np.log(1 / 8), abs=0.01)


def test_partial_fits_append_and_come_close_to_one_fit():
    counts, model = topics()[0], BNBCP(8)
    for batch in (*np.split(counts[:300], 3), np.zeros((2, 200))):
        model.partial_fit(sparse.csr_array(batch))
    assert model.fit_.tensor.shape == (300, 200) and model.n_components_ == 4
    whole = BNBCP(8).fit(counts[:300])
    assert model.score(counts[300:]) == pytest.approx(whole.score(counts[300:]), abs=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "gibbs", "num_steps": 100},
        {"likelihood": "negative_binomial"},
        {"random_state": np.random.RandomState(0)},
    ],
)
def test_other_settings(options):
    model = BNBCP(6, **options).fit(topics()[0][:60])
    assert model.fit_.method == model.method and model.fit_.likelihood == (
        model.likelihood or "poisson"
    )
    assert (
        model.score(topics()[0][60:80]) > BNBCP(1).fit(topics()[0]).score(topics()[0][60:80]) + 0.2
    )


@pytest.mark.slow
def test_scikit_learn_is_optional():
    code = "import sys; sys.modules['sklearn'] = None; from bnbcp_ppl import fit, sklearn"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install scikit-learn" in result.stderr.splitlines()[-1]
