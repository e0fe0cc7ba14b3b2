from .fit import WarpedDownscalerFit as WarpedDownscalerFit
from .layers import spectral_layers as spectral_layers
from .model import WarpedDownscaler as WarpedDownscaler
from .plots import plot_layers as plot_layers
from .simulation import simulate_plumes as simulate_plumes
from .simulation import simulate_scenario as simulate_scenario
