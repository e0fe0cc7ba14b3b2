from .accuracy import jackknife as jackknife
from .empirical import EmpiricalVariogram as EmpiricalVariogram
from .empirical import empirical_variogram as empirical_variogram
from .kriging import Kriging as Kriging
from .loess import Loess as Loess
from .loess_kriging import LoessKriging as LoessKriging
from .variograms import Variogram as Variogram
