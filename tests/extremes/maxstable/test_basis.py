import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

from tailfield.data import DataWarning, InputError, Stations
from tailfield.extremes import (
    empirical_basis,
    kernel_basis,
    map_sites,
    plot_beside_pca,
    simulate_maxima,
)
from tailfield.extremes.maxstable import least_squares
from tailfield.extremes.maxstable.plots import principal_components
from tailfield.extremes.stable import extremal_coefficients


@pytest.mark.parametrize("alpha", [0.1, 0.5])
def test_gap_and_its_gradient_match_the_plain_formula(alpha, monkeypatch):
    monkeypatch.setattr(least_squares, "_BLOCK_ENTRIES", 40)
    rng = np.random.default_rng(1)
    weights, target = rng.dirichlet(np.ones(3), 9), rng.uniform(1, 2, (9, 9))

    def plain(at):
        return np.mean(
            (extremal_coefficients(np.log(at), alpha) - target)[np.triu_indices(9, 1)] ** 2
        )

    value, slope = least_squares.squared_gap(weights, alpha, target)
    moves = 1e-6 * np.eye(27).reshape(27, 9, 3)
    assert value == pytest.approx(plain(weights), rel=1e-5)
    expected = [(plain(weights + move) - plain(weights - move)) / 2e-6 for move in moves]
    assert_allclose(slope.ravel(), expected, atol=1e-6)


def test_least_squares_reaches_coefficients_that_a_basis_can_give(region, monkeypatch):
    monkeypatch.setattr(least_squares, "_LANDMARKS", 15)
    target = extremal_coefficients(np.log(region.weights), 0.4)
    points = np.column_stack([region.sites.x, region.sites.y])
    weights = least_squares.fit_weights(points, target, 0.4, 3)
    assert least_squares.squared_gap(weights, 0.4, target)[0] < 0.002**2


@pytest.mark.parametrize("quantile", [None, 0.9])
def test_basis_recovers_the_dependence_of_a_long_record(quantile):
    x, y = np.reshape(np.meshgrid(np.arange(14.0), np.arange(8.0), indexing="ij"), (2, -1))
    weights = np.exp(-((x[:, None] - [0, 8, 13]) ** 2 + (y[:, None] - [2, 7, 0]) ** 2) / 30)
    weights /= weights.sum(axis=1, keepdims=True)
    maxima = simulate_maxima(Stations.from_arrays(x, y), weights, years=1500, seed=2)
    basis = empirical_basis(maxima, rank=3, quantile=quantile, bandwidth=0.6, dependence=0.4)
    truth = extremal_coefficients(np.log(weights), 0.4)
    assert np.abs(basis.extremal_coefficients() - truth).mean() < 0.035
    assert_allclose(basis.weights.sum(axis=1), 1)
    assert (np.diff(basis.contributions) <= 0).all()


def test_alpha_is_recovered_where_neighbours_share_their_weights(region):
    maxima = simulate_maxima(region.sites, np.ones((28, 1)), years=500, dependence=0.6, seed=3)
    assert empirical_basis(maxima, rank=1).dependence == pytest.approx(0.6, abs=0.04)


@pytest.mark.parametrize("build", [empirical_basis, kernel_basis])
def test_basis_ignores_units_margins_and_row_order(region, build):
    maxima = region.maxima
    other = Stations.from_arrays(
        1000 * maxima.x + 5, 1000 * maxima.y, values=np.exp(maxima.values / 9), time=maxima.time
    )[::-1]
    basis = build(maxima, rank=3, bandwidth=2)
    assert_allclose(build(other, rank=3, bandwidth=2000).weights, basis.weights, atol=1e-6)
    assert_allclose(basis.at(basis.sites), basis.weights, atol=1e-9)
    elsewhere = basis.at(Stations.from_arrays([0.5, 3.2, 900], [0.5, 1.1, -700]))
    assert elsewhere.min() >= 0
    assert_allclose(elsewhere.sum(axis=1), 1)


def test_rank_comes_from_the_cumulative_contribution_of_a_larger_basis(region):
    cumulative = empirical_basis(region.maxima, rank=7).summary()["cumulative"]
    for share in (0.4, 0.8):
        rank = empirical_basis(region.maxima, contribution=share).rank
        assert cumulative[rank] >= share > cumulative.get(rank - 1, 0)


def test_pairs_without_common_years_borrow_from_their_neighbours(region):
    maxima = region.maxima
    apart = (maxima.y == 0) & np.where(maxima.time < 2000, maxima.x == 0, maxima.x == 1)
    with pytest.warns(DataWarning, match="1 of 378 pairs of sites have no estimate"):
        assert np.isfinite(empirical_basis(maxima[~apart], rank=2).weights).all()


def test_sites_that_share_no_years_are_refused(region):
    maxima = region.maxima
    staggered = maxima.with_columns({"time": maxima.time + 100 * maxima.site_index.codes})
    with pytest.raises(InputError, match="only 0 of 378 pairs"):
        empirical_basis(staggered, rank=2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rank": 29}, "rank is 29, above the number of distinct sites, 28"),
        ({"rank": 2.5}, "whole number"),
        ({"quantile": 90}, "quantile is 90"),
        ({"dependence": 0.01}, "from 0.05 to 0.98"),
        ({"bandwidth": 0}, "bandwidth is 0"),
    ],
)
def test_bad_settings_are_named(region, settings, message):
    with pytest.raises(InputError, match=message):
        empirical_basis(region.maxima, **settings)


def test_principal_components_are_eigenvectors_of_the_correlation(region):
    loadings, shares = principal_components(region.maxima)
    correlation = np.corrcoef(region.maxima.values.reshape(40, 28).T)
    assert_allclose(correlation @ loadings, loadings * shares * 28, atol=1e-10)
    figure = plot_beside_pca(kernel_basis(region.maxima, rank=2), region.maxima)
    assert [ax.get_title().split(":")[0] for ax in figure.axes[1::3]] == [
        "Function 2",
        "Principal component 2",
    ]


def test_polygons_join_by_name_and_otherwise_by_position():
    boxes = [shapely.box(left, 0, left + 1, 1) for left in range(3)]
    areas = geopandas.GeoDataFrame({"site": ["b", "a", "z"]}, geometry=boxes, crs="EPSG:4326")
    sites = Stations.from_arrays([0.5, 1.5], 0.5, site=["a", "b"], crs="EPSG:4326")

    def shown(stations, polygons):
        return map_sites(stations, [1, 2], polygons=polygons).collections[-1].get_array().tolist()

    assert shown(sites, areas) == [2, 1]
    unnamed = areas.drop(columns="site").to_crs("EPSG:3857")
    assert shown(sites, unnamed) == [1, 2]
    with pytest.warns(DataWarning, match="1 sites are in no polygon.*'b'"):
        assert shown(sites.with_columns({"x": [0.5, 9]}), unnamed) == [1]
    with pytest.raises(InputError, match="No site lies in any"):
        shown(sites.with_columns({"x": [8, 9]}), unnamed)


def test_published_alpha(real_data):
    """The table's four decimals tie a few more years than the grid's values do."""
    cells = pd.read_csv(real_data / "narccap_maxima" / "cells.csv").to_xarray()
    with xr.open_dataset(real_data / "narccap_maxima" / "full_grid.nc") as grid:
        chosen = grid["annual_max"].sel(lon=cells["lon"], lat=cells["lat"], method="nearest")
        rows = chosen.to_dataframe().reset_index()
    maxima = Stations.from_arrays(rows.lon, rows.lat, values=rows.annual_max, time=rows.year)
    assert empirical_basis(maxima, rank=1).dependence == pytest.approx(0.2692767, abs=5e-8)
