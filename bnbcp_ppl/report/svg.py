"""Small charts for the page. Their shapes stretch with it; their text is HTML, and does not."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.report.series import Profile, objective_range
from bnbcp_ppl.report.text import markup, number, percent

_SIDE = 1000  # of the square in which every chart is drawn


def time_chart(line: Profile, name: str) -> str:
    ceiling = _round_up(max(line.high.max(), line.loadings.max()))
    x = (line.places - line.places[0]) / (np.ptp(line.places) or 1)
    y, low, high = (values / ceiling for values in (line.loadings, line.low, line.high))
    if len(x) == 1:
        x, y, low, high = np.array([0, 1]), y.repeat(2), low.repeat(2), high.repeat(2)
    shapes, ends = "", [markup(line.times[0]), markup(line.times[-1])]
    for end in np.flatnonzero(line.partial_ends):
        width = _SIDE * max((x[1], 1 - x[-2])[end], 0.01)
        place = f'x="{end * (_SIDE - width):.0f}" width="{width:.0f}" height="{_SIDE}"'
        shapes += f'<rect class="partial" {place}/>'
        ends[end] += " (seems partial)"
    shapes += (
        f'<polygon class="band" points="{_points(np.r_[x, x[::-1]], np.r_[high, low[::-1]])}"/>'
        f'<polyline points="{_points(x, y)}"/>'
    )
    peak = int(line.loadings.argmax())
    note = markup(f"peak {percent(line.loadings[peak])} at ") + markup(line.times[peak])
    return _chart(shapes, f"Loadings over {name}", (ends[0], note, ends[1]), f"{100 * ceiling:g}%")


def spectrum_chart(weights: pd.DataFrame) -> str:
    """Bars that link to the components' cards."""
    ceiling, width, bars = weights["events"].max(), _SIDE / len(weights), []
    is_stable = np.broadcast_to(weights.get("stable", True), len(weights))
    for component, (weight, share) in enumerate(weights[["events", "share"]].to_numpy()):
        title = f"Component {component}: {number(weight)} ({percent(share)})"
        bar = _bar(component * width, width, weight / ceiling)
        link = f'href="#component-{component}" tabindex="-1"'
        link += "" if is_stable[component] else ' class="fleeting"'
        bars.append(f"<a {link}><title>{markup(title)}</title>{bar}</a>")
    along = ("heaviest first", "", f"least: {number(weights['events'].min())}")
    return _chart("".join(bars), "Weight by component", along, number(ceiling))


def rank_chart(probabilities: pd.Series) -> str:
    least, most = probabilities.index.min(), probabilities.index.max()
    width = _SIDE / (most - least + 1)
    bars = "".join(
        f"<g><title>Rank {rank}: {markup(percent(share))}</title>"
        f"{_bar((rank - least) * width, width, share / probabilities.max())}</g>"
        for rank, share in zip(probabilities.index, probabilities, strict=True)
    )
    likeliest = f"likeliest: {probabilities.idxmax()} ({percent(probabilities.max())})"
    along = (str(least), likeliest, str(most))
    return _chart(bars, "Probability by rank", along, percent(probabilities.max()))


def pit_chart(shares: pd.Series) -> str:
    ceiling, width = max(shares.max(), 1.5 / len(shares)), _SIDE / len(shares)
    bars = "".join(_bar(n * width, width, share / ceiling) for n, share in enumerate(shares))
    level = _points([0, 1], np.full(2, 1 / len(shares) / ceiling))
    along = ("lower than predicted", "", "higher")
    return _chart(f'{bars}<polyline points="{level}"/>', "PIT", along, percent(ceiling))


def convergence_chart(values: pd.Series) -> str:
    low, high = objective_range(values)
    kept = values.iloc[np.unique(np.linspace(0, len(values) - 1, _SIDE).round().astype(int))]
    steps = kept.index.to_numpy()
    x = (steps - steps[0]) / max(steps[-1] - steps[0], 1)
    line = _points(x, ((kept.to_numpy() - low) / (high - low)).clip(min=-1))
    along = (f"step {steps[0]:,}", "", f"step {steps[-1]:,}")
    return _chart(
        f'<polyline points="{line}"/>', f"{values.name} by step", along, number(high), number(low)
    )


def _round_up(share: float) -> float:
    unit = 10 ** np.floor(np.log10(share))
    return float(min(np.ceil(share / unit) * unit, 1))


def _points(x: ArrayLike, y: Floats) -> str:
    """From the unit square. Of a level stretch, only the ends are needed."""
    pairs = (np.column_stack([x, 1 - y]) * _SIDE).round().astype(int)
    turns = np.diff(pairs[:, 1], prepend=-1, append=-1) != 0
    return " ".join(f"{across},{down}" for across, down in pairs[turns[:-1] | turns[1:]].tolist())


def _bar(left: float, width: float, height: float) -> str:
    tall = max(height * _SIDE, 8)
    return (
        f'<rect x="{left + 0.08 * width:.1f}" y="{_SIDE - tall:.0f}" '
        f'width="{0.84 * width:.1f}" height="{tall:.0f}"/>'
    )


def _chart(
    shapes: str, description: str, along: tuple[str, str, str], top: str, bottom: str = "0"
) -> str:
    """`along` is HTML for below the left, the middle and the right; the rest is the scale."""
    return (
        '<div class="chart">'
        f'<div class="scale"><span>{markup(top)}</span><span>{bottom}</span></div>'
        f'<svg viewBox="0 0 {_SIDE} {_SIDE}" preserveAspectRatio="none" role="img" '
        f'aria-label="{markup(description)}">{shapes}</svg>'
        f'<div class="axis">{"".join(f"<span>{text}</span>" for text in along)}</div></div>'
    )
