from .gaussian_links import SpatialLogit as SpatialLogit
from .gaussian_links import SpatialProbit as SpatialProbit
from .gev_link import GevLink as GevLink
from .simulation import simulate_gev as simulate_gev
from .simulation import simulate_hotspots as simulate_hotspots
from .simulation import simulate_logistic as simulate_logistic
from .surveys import cluster_sample as cluster_sample
from .surveys import random_sample as random_sample
