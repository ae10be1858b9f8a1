"""Each folder here holds what a release's users have: files, programs and the names they call.

Never write those files again.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import surface
import xarray as xr
from oracles import all_cells, assert_same_fit

import bnbcp_ppl as bnbcp

pytestmark = pytest.mark.filterwarnings("ignore::bnbcp_ppl.FitWarning")
RELEASES = FIRST, SECOND, THIRD, _ = [
    Path(__file__).parent / name for name in ("f5b167a", "4195018", "12ee9b8", "dcc4aff")
]
EXPECTED = {
    release / f"{name}.nc": answers
    for release in RELEASES
    for name, answers in json.loads((release / "expected.json").read_text()).items()
}


def latent_weights(fit):
    return fit.decomposition.posterior.mean.weights[: fit.rank]


@pytest.mark.parametrize("path", EXPECTED, ids=lambda path: path.stem)
def test_a_released_file_gives_its_answers_and_survives_saving(path, tmp_path):
    fit, expected = bnbcp.load(path), EXPECTED[path]
    sizes = (fit.rank, fit.tensor.total, fit.tensor.num_missing)
    assert sizes == (expected["rank"], expected["total"], expected["num_missing"])
    # The release had the weights of latent events, at the largest exposure.
    np.testing.assert_allclose(latent_weights(fit), expected["weights"], rtol=1e-9)
    np.testing.assert_allclose(fit.predict(expected["cells"]), expected["predict"], rtol=1e-5)
    for name in {"dispersion", "k"} & {*expected}:
        assert getattr(fit, name) == (expected[name] and pytest.approx(expected[name], rel=1e-9))
    assert fit.diagnose().checks and "weights" in fit.to_arviz(num_draws=5).posterior
    fit.save(tmp_path / "fit.nc")
    assert_same_fit(bnbcp.load(tmp_path / "fit.nc"), fit)


@pytest.mark.parametrize(
    ("name", "more"),
    [
        ("vb-unfinished", {"num_steps": 5000}),
        ("gibbs", {"num_samples": 30}),
        pytest.param("nuts", {"num_samples": 30}, marks=pytest.mark.slow),
        ("v1-svi", {"num_steps": 60}),
        ("v1-gibbs", {"num_samples": 30}),
        ("v2-vb-unfinished", {"num_steps": 5000}),
        ("v2-gibbs", {"num_samples": 60}),
        ("v2-collapsed-gibbs", {"num_samples": 60}),
        ("v2-dynamic-gibbs", {"num_samples": 60}),
        ("v3-overdispersed-vb-unfinished", {"num_steps": 5000}),
        ("v3-dynamic-unfinished", {"num_steps": 5000}),
        ("v3-overdispersed-gibbs", {"num_samples": 60}),
        ("v3-exposure-gibbs", {"num_samples": 60}),
        pytest.param("v3-overdispersed-nuts", {"num_samples": 15}, marks=pytest.mark.slow),
        ("v4-overdispersed-vb-unfinished", {"num_steps": 5000}),
        ("v4-overdispersed-gibbs", {"num_samples": 25}),
        ("v4-poisson-gibbs", {"num_samples": 25}),
        ("v4-season-gibbs", {"num_samples": 25}),
        ("v4-sparse-gibbs", {"num_samples": 30}),
    ],
)
def test_a_released_checkpoint_resumes(name, more):
    (path,) = Path(__file__).parent.glob(f"*/{name}.nc")
    earlier = bnbcp.load(path)
    fit = bnbcp.resume(earlier, progress=False, **more)
    assert fit.num_steps > earlier.num_steps
    before, after = (each.predict(fit.tensor.indices).sum() for each in (earlier, fit))
    assert 0.5 < after / before < 2
    assert not name.endswith("vb-unfinished") or (fit.converged and fit.rank == 2)
    if "dynamic-gibbs" in name:
        np.testing.assert_allclose(*(x.forecast(2)["expected"] for x in (fit, earlier)), rtol=0.2)


@pytest.mark.parametrize(
    "name", ["exposure-patterns", "constants", "gamma-factors-missing", "overdispersed-restarts"]
)
def test_a_finished_search_stays_where_it_ended(name):
    earlier = bnbcp.load(THIRD / f"v3-{name}.nc")
    fit, cells = bnbcp.resume(earlier, progress=False), all_cells(earlier.tensor.shape)
    np.testing.assert_allclose(fit.predict(cells), earlier.predict(cells), rtol=0.01)


@pytest.mark.parametrize("phase", ["move", "split", "online", "finish", "sampled"])
def test_a_search_that_was_stopped_in_any_phase_resumes_to_a_converged_fit(phase):
    earlier = bnbcp.load(SECOND / f"v2-in-{phase}.nc")
    fit = bnbcp.resume(earlier, progress=False)
    assert not earlier.converged and fit.converged and fit.rank == 2
    assert fit.elbo > earlier.elbo - 1


@pytest.mark.parametrize("name", ["v1-svi", "v1-gibbs"])
def test_released_labels_come_back(name):
    fit = bnbcp.load(FIRST / f"{name}.nc")
    with xr.open_dataset(FIRST / f"{name}.nc") as plain:
        np.testing.assert_allclose(latent_weights(fit), plain["weights"])
        np.testing.assert_allclose(fit.factors["place"], plain["factor_place"])
    assert list(fit.labels["place"]) == ["NA", "Oslo", "Zürich"]
    assert fit.labels["date"].freqstr == "W-SUN"


def is_kept(old, new):
    """Old positions stay, no default changes, and whatever is new has a default."""
    required = [name for name, _, default in old if default == "required"]  # may gain a default
    new = [[name, kind, "required" if name in required else x] for name, kind, x in new]
    positional = [each for each in old if "POSITIONAL" in each[1]]
    added = [each for each in new if each not in old]
    is_required = [default == "required" and "VAR" not in kind for _, kind, default in added]
    return (
        new[: len(positional)] == positional and all(x in new for x in old) and not any(is_required)
    )


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_signatures_and_flags_only_grow(release):
    signatures, flags = surface.signatures(), surface.flags()
    fit = bnbcp.load(FIRST / "updated.nc")
    signatures |= {f"Fit.{name}": [] for name in vars(fit)}
    for name, old in json.loads((release / "surface.json").read_text()).items():
        if " " in name:
            assert flags[name][:3] == old[:3] and set(old[3:]) <= set(flags[name][3:]), name
        else:
            assert is_kept(old, signatures[name]), name
