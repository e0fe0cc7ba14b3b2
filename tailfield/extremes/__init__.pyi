from .binary import GevLink as GevLink
from .binary import SpatialLogit as SpatialLogit
from .binary import SpatialProbit as SpatialProbit
from .maxstable import MaxStable as MaxStable
from .skewt import GaussianProcess as GaussianProcess
from .skewt import SkewT as SkewT
from .tails import fit_gev as fit_gev
from .tails import fit_gpd as fit_gpd
