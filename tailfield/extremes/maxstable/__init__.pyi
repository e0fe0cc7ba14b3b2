from .basis import Basis as Basis
from .basis import empirical_basis as empirical_basis
from .basis import kernel_basis as kernel_basis
from .fit import MaxStableFit as MaxStableFit
from .model import MaxStable as MaxStable
from .plots import map_sites as map_sites
from .plots import plot_beside_pca as plot_beside_pca
from .simulation import simulate_maxima as simulate_maxima
