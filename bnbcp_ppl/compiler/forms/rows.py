"""Where each component's row of a factor comes from: a constant, or a row of a site.

So a factor may be put together from several sites and known profiles, in any way.
"""

from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from numpy.typing import NDArray

from bnbcp_ppl.compiler.dependence import Path
from bnbcp_ppl.compiler.probe import Probe, base_distribution, same
from bnbcp_ppl.data.cells import Floats


class Row(NamedTuple):
    site: str
    number: int
    is_transposed: bool = False


class Rows(NamedTuple):
    sources: list[Row | None]  # None: a constant
    constants: Floats  # by label: what the sites' rows are multiplied by

    @property
    def is_fixed(self) -> NDArray[np.bool_]:
        return np.array([source is None for source in self.sources])

    @property
    def sites(self) -> list[str]:
        return list(dict.fromkeys(source.site for source in self.sources if source))

    def argument(self, probe: Probe, argument: str) -> Floats:
        """(runs, rows that are not constant, size)."""
        of_sites = {site: probe.argument(site, argument) for site in self.sites}
        if (row := self.sources[0]) and self.sources == whole(row.site, probe.rank):
            return _as_rows(of_sites[row.site], False)[:, : probe.rank]
        return np.stack([_row(of_sites[row.site], row) for row in self.sources if row], axis=1)


def whole(site: str, rank: int) -> list[Row | None]:
    return [Row(site, number) for number in range(rank)]


def trace_rows(probe: Probe, position: int, family: type, banned: set[str]) -> Rows | None:
    """None unless every row is a constant, or its own row of a site of this family."""
    if (dependence := probe.structure.factors[position]).path > Path.LINEAR:
        return None
    candidates = [
        name
        for name in probe.probed
        if name not in banned and probe.is_plain(name, family)
        if name in dependence.sites or not probe.is_traceable
    ]
    if not dependence.sites <= {*candidates}:
        return None
    size = np.shape(probe.observation.factors[position])[1]
    if (site := probe.factor_site(position)) is not None:
        return Rows(whole(site, probe.rank), np.ones(size)) if site in candidates else None
    factor, rows = probe.factor(position), list[Row]()
    values = {name: probe.value(name) for name in candidates}
    for name, value in values.items():
        for is_transposed in (
            (False, True) if family is dist.Gamma and value.ndim == 3 else (False,)
        ):
            if value.ndim > 1 and (shape := _as_rows(value, is_transposed).shape)[2] == size:
                rows += [Row(name, number, is_transposed) for number in range(shape[1])]

    # A row's changes from run to run tell which it is, whatever it is multiplied by.
    label = int(factor[0].min(axis=0).argmax())
    marks = np.array([_changes(_row(values[row.site], row)[:, label]) for row in rows])
    sources: list[Row | None] = []
    constants = None
    for own in factor.swapaxes(0, 1):
        if same(own, own[0]):
            sources.append(None)
            continue
        if not rows:
            return None
        row = rows[int(np.abs(marks - _changes(own[:, label])).sum(axis=1).argmin())]
        theirs = _row(values[row.site], row)
        constants = own[0] / theirs[0] if constants is None else constants
        if row in sources or not same(own, constants * theirs):
            return None
        sources.append(row)
    if len({(row.site, row.is_transposed) for row in sources if row}) > len(
        {r.site for r in sources if r}
    ):
        return None
    return Rows(sources, np.ones(size) if constants is None else constants)


def put_rows(probe: Probe, rows: Rows, factor: Floats, values: dict[str, Floats]) -> None:
    """Write a (rank, size) factor whose rows sum to one into the values of its sites."""
    for row, loadings in zip(rows.sources, factor, strict=True):
        if row is None:
            continue
        site = probe.sites[row.site]
        if row.site not in values:  # rows that the model leaves unused stay even
            values[row.site] = np.full(np.shape(site["value"]), 1 / len(loadings))
        rate = np.broadcast_to(
            getattr(base_distribution(site["fn"]), "rate", 1), values[row.site].shape
        )
        _row(values[row.site][None], row)[0] = loadings / _row(rate[None], row)[0]


def _as_rows(values: Floats, is_transposed: bool) -> Floats:
    values = values.swapaxes(1, 2) if is_transposed else values
    return values.reshape(len(values), -1, values.shape[-1])


def _row(values: Floats, row: Row) -> Floats:
    return _as_rows(values, row.is_transposed)[:, row.number]


def _changes(values: Floats) -> Floats:
    return np.diff(np.log(np.maximum(values, 1e-300)))
