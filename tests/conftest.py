import os
from pathlib import Path

import matplotlib
import pytest

# Tests share the cores among themselves. Those about workers ask for more.
os.environ.setdefault("TAILFIELD_WORKERS", "1")
matplotlib.use("Agg")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets, which are not part of the repository."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("TAILFIELD_DATA", default))
    if not folder.is_dir():
        pytest.skip(f"no real data at {folder}; set TAILFIELD_DATA")
    return folder.resolve()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
