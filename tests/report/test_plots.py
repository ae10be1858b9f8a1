import sys

import numpy as np
import pytest
from example_fits import AWKWARD, KINDS, LABELS, awkward, example, partly_stable, relabelled

from bnbcp_ppl import report

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
plt = pytest.importorskip("matplotlib.pyplot")


@pytest.mark.parametrize("kind", KINDS)
def test_plots_draw_the_fits_numbers_on_the_given_axes(kind):
    fit, (figure, axes) = example(kind), plt.subplots(7)
    user, _, week = report.plot_component(fit, 1, top=3, axes=axes[:3])
    np.testing.assert_allclose(
        [bar.get_width() for bar in user.patches], fit.factors["user"][1].nlargest(3)
    )
    np.testing.assert_allclose(week.lines[0].get_ydata(), fit.factors["week"][1])
    np.testing.assert_allclose(
        report.plot_spectrum(fit, ax=axes[3]).lines[0].get_ydata(), fit.summary()["events"]
    )
    bars = report.plot_rank(fit, ax=axes[4]).patches
    assert {bar.get_center()[0]: bar.get_height() for bar in bars} == dict(fit.rank_probabilities)
    assert (
        report.plot_convergence(fit, ax=axes[5]).lines[0].get_ydata()[-1] == fit.history.iloc[-1, 0]
    )
    observed, _, low, high = fit.diagnose().predictive.to_numpy().T
    marks = [line.get_xdata()[0] for line in report.plot_predictive_checks(fit, ax=axes[6]).lines]
    np.testing.assert_allclose(low + (np.add(marks, 1) / 2) * (high - low), observed, atol=1e-9)
    assert plt.get_fignums() == [figure.number] and week is axes[2]
    figure.canvas.draw()


@pytest.mark.filterwarnings(
    "ignore:Glyph .* missing from font", "ignore:Matplotlib currently does not"
)
def test_labels_are_drawn_as_text():
    axes = report.plot_component(awkward(), 0, top=11)
    axes[0].figure.canvas.draw()  # which fails if the unfinished formula is parsed
    names = [tick.get_text() for tick in axes[1].get_yticklabels()]
    assert set(AWKWARD[2:7]) <= set(names)
    assert max(map(len, names)) <= 32 and all(name.isprintable() for name in names)


def test_any_mode_can_be_time():
    fit = relabelled(example(), LABELS | {"week": [f"${i}^$" for i in range(16)]})
    week = report.plot_component(fit, 0, time_mode="week")[2]
    week.figure.canvas.draw()
    np.testing.assert_allclose(week.lines[0].get_ydata(), fit.factors["week"][0])


@pytest.mark.parametrize(
    ("mode", "labels", "is_ordered"),
    [
        ("hour", [str(hour) for hour in (20, 19, 18, 17, 16, 12, 9, 8, 7, 6, 1)], True),
        (
            "item",
            ["Dec", "Nov", "Oct", "Sep", "Aug", "Jul", "Jun", "May", "Apr", "Feb", "Jan"],
            True,
        ),
        ("item", range(5000, 3900, -100), False),
    ],
)
def test_ordered_labels_are_drawn_in_their_order(mode, labels, is_ordered):
    fit = relabelled(example(), {"user": LABELS["user"], mode: labels, "week": LABELS["week"]})
    lines = report.plot_component(fit, 0)[1].lines
    wanted = [fit.factors[mode][0].tolist()[::-1]] if is_ordered else []
    assert [line.get_ydata().tolist() for line in lines] == wanted


def test_components_that_are_not_stable_are_marked():
    _, hollow = report.plot_spectrum(partly_stable()).lines
    assert hollow.get_xydata().tolist() == [[1, partly_stable().summary()["events"][1]]]
    assert "not stable" in report.plot_component(partly_stable(), 1)[0].figure.get_suptitle()


def test_mistakes_say_what_to_do(monkeypatch):
    with pytest.raises(ValueError, match="one for each mode"):
        report.plot_component(example(), 0, axes=plt.subplots(2)[1])
    with pytest.raises(ValueError, match="no component 9"):
        report.plot_component(example(), 9)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        report.plot_spectrum(example())
