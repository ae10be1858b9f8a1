from .component import plot_component as plot_component
from .forecast import plot_forecast as plot_forecast
from .overview import plot_convergence as plot_convergence
from .overview import plot_pit as plot_pit
from .overview import plot_predictive_checks as plot_predictive_checks
from .overview import plot_rank as plot_rank
from .overview import plot_spectrum as plot_spectrum
from .page import write_report as write_report
