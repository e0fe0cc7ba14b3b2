import numpy as np
import pytest
from numpy.testing import assert_allclose

import tailfield as tf
from tailfield.data import make_grid
from tailfield.downscaling import plot_layers, spectral_layers


def grid_of(values):
    return make_grid(values, np.arange(values.shape[-1]), np.arange(values.shape[-2]))


def energy(values, count=8):
    return (spectral_layers(grid_of(values), count) ** 2).sum(["y", "x"]).to_numpy()


@pytest.mark.parametrize("shape", [(17, 30), (2, 3), (1, 9)])
@pytest.mark.parametrize("count", [1, 2, 15])
def test_layers_sum_to_the_forecast(shape, count):
    values = np.random.default_rng(1).normal(size=shape)
    assert_allclose(spectral_layers(grid_of(values), count).sum("layer"), values, atol=1e-12)


def test_nothing_wraps_around():
    values = np.zeros((20, 61))
    values[8:12, :2] = 1.0
    layers = np.abs(spectral_layers(grid_of(values), 8).to_numpy())
    assert layers[..., -3:].max() < 1e-3 * layers.max()


def test_a_diagonal_wave_and_its_mirror_image_share_the_first_layer():
    row, column = np.indices((40, 64))
    up, down = (np.cos(2 * np.pi * (column / 64 + sign * row / 40)) for sign in (1, -1))
    assert_allclose(energy(up), energy(down), rtol=0.1, atol=1e-3 * energy(up).sum())
    assert energy(up).argmax() == energy(down).argmax() == 0


def test_a_chequerboard_is_in_the_last_layer():
    assert energy((-1.0) ** np.indices((40, 64)).sum(axis=0)).argmax() == 7


def test_masked_cells_stay_masked_and_make_no_front():
    values = np.full((12, 19), 5.0)
    values[:4, :6] = np.nan
    layers = spectral_layers(grid_of(values), 4).to_numpy()
    assert_allclose(layers[0], values)
    assert_allclose(layers[1:], np.broadcast_to(0 * values, (3, 12, 19)), atol=1e-12)


def test_plot_has_a_map_for_each_layer():
    layers = spectral_layers(grid_of(np.random.default_rng(1).random((6, 9))), 5)
    panels = plot_layers(layers.sel(layer=[1, 4]))
    assert [panel.get_title() for panel in panels] == ["layer 1", "layer 4"]
    with pytest.raises(tf.InputError, match="needs dimensions"):
        plot_layers(layers[0])
