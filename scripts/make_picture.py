"""Draw docs/component.png: of the flights' stable components, the one that changes most."""

import warnings
from pathlib import Path

import bnbcp_ppl as bnbcp
from bnbcp_ppl.report import plot_component

PICTURE = Path(__file__).parent.parent / "docs" / "component.png"


def main() -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*max_rank was the limit")
        fit = bnbcp.fit(bnbcp.load_flights(), max_rank=20, num_restarts=10)
    bursts = fit.bursts(top=fit.rank)["component"]
    axes = plot_component(fit, bursts[bursts.isin(fit.diagnose().stable)].iloc[0], top=6)
    axes[0].figure.savefig(PICTURE, dpi=80)


if __name__ == "__main__":
    main()
