"""Stream blocks of a map to files."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import xarray as xr

from tailfield.core.targets import Block
from tailfield.core.typing import Array


def write_blocks(
    paths: Sequence[str | Path],
    like: xr.DataArray,
    names: Sequence[str],
    blocks: Iterable[tuple[Block, Mapping[str, Array]]],
) -> None:
    """Write each block to every path. A name that a block lacks is written as missing."""
    from tailfield.data import GridWriter

    with ExitStack() as stack:
        writers = [stack.enter_context(GridWriter(path, like, names)) for path in paths]
        for block, columns in blocks:
            missing = np.full(like[block].shape, np.nan)
            layers = {name: np.asarray(columns.get(name, missing), dtype=float) for name in names}
            for writer in writers:
                if like.ndim == 2:
                    writer.write(block[0], layers)
                    continue
                for offset, time in enumerate(range(like.shape[0])[block[0]]):
                    writer.write(block[1], {n: v[offset] for n, v in layers.items()}, time=time)
