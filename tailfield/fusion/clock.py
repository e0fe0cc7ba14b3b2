"""The times at which a space-time model has a field, and the autoregression between them."""

from __future__ import annotations

from typing import Any

import numpy as np

from tailfield.core.records import Record
from tailfield.core.typing import Array
from tailfield.data import InputError, Stations
from tailfield.data.times import describe_times, look_up_times


class Clock(Record):
    """Counts time in steps, each the median gap between the model's times.

    Attributes
    ----------
    seen
        The distinct times of the stations.
    layers
        The proxy's times, if it has any. A reading that matches one is taken to be at that time.
    """

    seen: Array
    layers: Array | None = None

    @property
    def steps(self) -> Array:
        """The model's times, increasing."""
        return self._in_steps(self._all())

    @property
    def layer_places(self) -> Array:
        """Where each of the proxy's times stands in `steps`."""
        assert self.layers is not None
        return np.searchsorted(self._all(), self._as_numbers(self.layers))

    def read(self, points: Stations) -> Array:
        """The time of each row, in steps. Rows with no time are infinitely far from any."""
        if points.time is None:
            return np.full(len(points), np.inf)
        if points.time.dtype.kind != self.seen.dtype.kind:
            raise InputError(
                f"The model was fitted to {describe_times(self.seen)}, and the target has "
                f"{describe_times(points.time)}. Give both as dates, or both as plain numbers."
            )
        return self._in_steps(self._matched(points.time))

    def _all(self) -> Array:
        layers = np.empty(0) if self.layers is None else self._as_numbers(self.layers)
        return np.union1d(self._matched(self.seen), layers)

    def _in_steps(self, numbers: Array) -> Array:
        times = self._all()
        return (numbers - times[0]) / (np.median(np.diff(times)) if len(times) > 1 else 1.0)

    def _matched(self, times: Array) -> Array:
        own = self._as_numbers(times)
        if self.layers is None:
            return own
        layer = look_up_times(self.layers, times)
        return np.where(layer >= 0, self._as_numbers(self.layers)[layer], own)

    def _as_numbers(self, times: Array) -> Array:
        """Dates as days, or as years if they are to be matched with plain years."""
        if times.dtype.kind != "M":
            return times
        if self.layers is not None and self.layers.dtype.kind != self.seen.dtype.kind:
            return times.astype("M8[Y]").astype(float) + 1970
        return (times - np.datetime64("2000-01-01")) / np.timedelta64(1, "D")


def neighbours(steps: Array, time: float) -> tuple[int, int, float, float]:
    """The places in `steps` either side of a time, and the gaps to them, infinite past an end."""
    after = int(np.searchsorted(steps, time, side="right"))
    since = time - steps[after - 1] if after else np.inf
    until = steps[after] - time if after < len(steps) else np.inf
    return max(after - 1, 0), min(after, len(steps) - 1), since, until


def bridge(correlation: Any, since: float, until: float) -> tuple[Any, Any, Any]:
    """A unit autoregression between two known values: the weight of each, and the variance.

    Examples
    --------
    >>> bridge(0.5, 1.0, np.inf)
    (0.5, 0.0, 0.75)
    """
    back, ahead = correlation**since, correlation**until
    whole = 1 - (back * ahead) ** 2
    return (
        back * (1 - ahead**2) / whole,
        ahead * (1 - back**2) / whole,
        (1 - back**2) * (1 - ahead**2) / whole,
    )
