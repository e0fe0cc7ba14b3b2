from .fit import DiscrepancyFusionFit as DiscrepancyFusionFit
from .model import DiscrepancyFusion as DiscrepancyFusion
from .plots import plot_discrepancy_ratio as plot_discrepancy_ratio
from .regression import ProxyRegression as ProxyRegression
from .regression import ProxyRegressionFit as ProxyRegressionFit
from .scales import empirical_discrepancy_ratio as empirical_discrepancy_ratio
from .simulation import simulate_proxies as simulate_proxies
from .simulation import simulate_scenario as simulate_scenario
