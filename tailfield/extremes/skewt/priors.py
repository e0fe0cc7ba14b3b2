"""The priors of the skew-t process, on the standard scale of a `Network`."""

from typing import NamedTuple


class Priors(NamedTuple):
    """Every prior is proper. The defaults follow the paper, restated to be free of units."""

    coefficient_sd: float = 100.0
    skew_sd: float = 20**0.5
    least_degrees: float = 0.2
    most_degrees: float = 20.0
    precision_shape: float = 0.1  # of the gamma prior on 1 / scale^2
    precision_rate: float = 1e-6
    most_range: float = 1.0  # uniform up to the diagonal of the sites' bounding box
    log_smoothness_mean: float = -1.2
    log_smoothness_sd: float = 1.0
    most_smoothness: float = 10.0
    least_nugget: float = 1e-4
    memory_sd: float = 0.5  # of each autocorrelation, cut to (-1, 1)
