from . import folds as folds
from .attempts import ModelFailedWarning as ModelFailedWarning
from .comparison import Comparison as Comparison
from .comparison import compare as compare
from .proxies import proxy_models as proxy_models
from .stack import Stack as Stack
