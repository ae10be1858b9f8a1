"""Small charts for the page. Their shapes stretch with it; their text is HTML, and does not."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.report.series import Profile, objective_range
from bnbcp_ppl.report.text import markup, number, percent

_SIDE = 1000  # of the square in which every chart is drawn


def time_chart(line: Profile, name: str) -> str:
    ceiling = max(line.high.max(), line.loadings.max())
    x = line.places / max(line.places[-1], 1)
    y, low, high = (values / ceiling for values in (line.loadings, line.low, line.high))
    if len(x) == 1:
        x, y, low, high = np.array([0, 1]), y.repeat(2), low.repeat(2), high.repeat(2)
    shapes = (
        f'<polygon class="band" points="{_points(np.r_[x, x[::-1]], np.r_[high, low[::-1]])}"/>'
        f'<polyline points="{_points(x, y)}"/>'
    )
    peak = int(line.loadings.argmax())
    note = f"peak {percent(line.loadings[peak])} at "
    along = (markup(line.times[0]), markup(note) + markup(line.times[peak]), markup(line.times[-1]))
    return _chart(shapes, f"Loadings over {name}", along)


def spectrum_chart(weights: pd.DataFrame) -> str:
    """Bars that link to the components' cards."""
    ceiling, width, bars = weights["weight"].max(), _SIDE / len(weights), []
    for component, (weight, share) in enumerate(weights[["weight", "share"]].to_numpy()):
        title = f"Component {component}: {number(weight)} ({percent(share)})"
        bar = _bar(component * width, width, weight / ceiling)
        link = f'href="#component-{component}" tabindex="-1"'
        bars.append(f"<a {link}><title>{markup(title)}</title>{bar}</a>")
    along = (f"heaviest: {number(ceiling)}", "", f"lightest: {number(weights['weight'].min())}")
    return _chart("".join(bars), "Weight by component", along)


def rank_chart(probabilities: pd.Series) -> str:
    least, most = probabilities.index.min(), probabilities.index.max()
    width = _SIDE / (most - least + 1)
    bars = "".join(
        f"<g><title>Rank {rank}: {markup(percent(share))}</title>"
        f"{_bar((rank - least) * width, width, share / probabilities.max())}</g>"
        for rank, share in zip(probabilities.index, probabilities, strict=True)
    )
    likeliest = f"likeliest: {probabilities.idxmax()} ({percent(probabilities.max())})"
    return _chart(bars, "Probability by rank", (str(least), likeliest, str(most)))


def convergence_chart(values: pd.Series) -> str:
    low, high = objective_range(values)
    kept = values.iloc[np.unique(np.linspace(0, len(values) - 1, _SIDE).round().astype(int))]
    steps = kept.index.to_numpy()
    x = (steps - steps[0]) / max(steps[-1] - steps[0], 1)
    line = _points(x, ((kept.to_numpy() - low) / (high - low)).clip(min=-1))
    along = (f"step {steps[0]:,}", f"ends at {number(kept.iloc[-1])}", f"step {steps[-1]:,}")
    return _chart(f'<polyline points="{line}"/>', f"{values.name} by step", along)


def _points(x: ArrayLike, y: Floats) -> str:
    """From the unit square, leaving room for the width of a line at the top."""
    pairs = np.column_stack([x, 1 - 0.97 * y]) * _SIDE
    return " ".join(f"{across},{down}" for across, down in pairs.round().astype(int).tolist())


def _bar(left: float, width: float, height: float) -> str:
    tall = max(height * _SIDE, 8)
    return (
        f'<rect x="{left + 0.08 * width:.1f}" y="{_SIDE - tall:.0f}" '
        f'width="{0.84 * width:.1f}" height="{tall:.0f}"/>'
    )


def _chart(shapes: str, description: str, along: tuple[str, str, str]) -> str:
    """`along` is HTML for below the left, the middle and the right."""
    return (
        f'<svg viewBox="0 0 {_SIDE} {_SIDE}" preserveAspectRatio="none" role="img" '
        f'aria-label="{markup(description)}">{shapes}</svg>'
        f'<div class="axis">{"".join(f"<span>{text}</span>" for text in along)}</div>'
    )
