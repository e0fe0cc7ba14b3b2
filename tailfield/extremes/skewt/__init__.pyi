from .fit import GaussianProcessFit as GaussianProcessFit
from .fit import SkewTFit as SkewTFit
from .model import GaussianProcess as GaussianProcess
from .model import SkewT as SkewT
from .simulation import simulate_extremes as simulate_extremes
