"""Pictures of a fit: Matplotlib plots, and an HTML report that does not need Matplotlib."""

from bnbcp_ppl.report.checks import plot_predictive_checks
from bnbcp_ppl.report.component import plot_component
from bnbcp_ppl.report.convergence import plot_convergence
from bnbcp_ppl.report.page import write_report
from bnbcp_ppl.report.rank import plot_rank
from bnbcp_ppl.report.spectrum import plot_spectrum

__all__ = [
    "plot_component",
    "plot_convergence",
    "plot_predictive_checks",
    "plot_rank",
    "plot_spectrum",
    "write_report",
]
