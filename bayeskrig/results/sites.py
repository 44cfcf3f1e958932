"""The data's own sites: their weights, and the labels of a result that has a value for each."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from bayeskrig.core.arrays import Floats, Integers
from bayeskrig.core.errors import InputError, collected_warnings
from bayeskrig.data.cells import Grid
from bayeskrig.data.columns import matrix
from bayeskrig.data.encoder import Encoder
from bayeskrig.data.targets import Targets, encode_targets
from bayeskrig.kriging.bound import BoundModel
from bayeskrig.kriging.modes import Sites

type Weights = str | Floats | xr.DataArray | None


@dataclass(frozen=True, eq=False)
class Places:
    """A model's sites along `point`, or as the cells of the `grid` in which its data came."""

    model: BoundModel
    grid: Grid | None = None

    @cached_property
    def encoder(self) -> Encoder:
        return self.model.encoder.for_field

    @cached_property
    def _site(self) -> Integers:
        """That of each observation, numbered as the domain's are."""
        return np.unique(self.model.observations.site, return_inverse=True)[1]

    @cached_property
    def targets(self) -> Targets:
        """Each response at each site. A covariate that a term reads is at its mean over the site's times."""
        data, encoder = self.model.observations, self.model.encoder
        first, counts = np.unique(self._site, return_index=True, return_counts=True)[1:]
        table = pd.DataFrame(data.points.coords[first], columns=[*(encoder.coords or encoder.region_columns)])
        for name in encoder.covariates:
            table[name] = np.bincount(self._site, data.points.covariates[name]) / counts
        if encoder.regions:
            named = encoder.select(self.model.table.iloc[data.row[first]])
            table = table.assign(**{name: named[name].to_numpy() for name in encoder.region_columns})
        with collected_warnings():  # The user saw these when the model was built.
            return encode_targets(self.encoder, table, need_design=False)

    @cached_property
    def _entry(self) -> Integers:
        """That of each observation among the `targets`."""
        return self._site * len(self.encoder.responses) + self.model.observations.points.response

    @cached_property
    def counts(self) -> Floats:
        """How many values each entry of `targets` has, but at least one."""
        return np.maximum(np.bincount(self._entry, minlength=len(self.targets)), 1.0)

    def mean_squares(self, values: Floats, centred: bool) -> Floats:
        """Of each entry's values, about zero or about their mean. NaN where there are too few."""
        groups = pd.Series(values if centred else values**2).groupby(self._entry)
        return (groups.var() if centred else groups.mean()).reindex(range(len(self.targets))).to_numpy()

    @cached_property
    def _cell_site(self) -> Integers:
        """The site of each cell, or -1 if it was never measured. At a pole, cells share one."""
        if self.grid is None:
            return np.arange(self._site.max() + 1)
        site = np.full(np.prod(self.grid.shape), -1)
        site[self.grid.cell_of(self.model.observations.row)] = self._site
        if self.model.encoder.coincident:
            domain, known = self.model.covariance.domain, np.isfinite(self._cells).all(axis=1)
            position = self.encoder.chart.locate(self._cells[known])[0]
            gap, nearest = KDTree(domain.sites.position).query(position)
            site[known] = np.where(gap <= domain.tolerance, nearest, -1)
        return site

    @cached_property
    def _cells(self) -> Floats:
        """The coordinates of every cell of the grid."""
        assert self.grid is not None
        cells = self.model.encoder.select(self.model.table.iloc[self.grid.first_rows])
        return matrix(cells, self.encoder.coords)

    def label(self, values: Floats, dims: tuple[str, ...] = ()) -> xr.DataArray:
        """Values whose last axis runs over the `targets`."""
        found = self.targets.label(values, dims)
        if self.grid is None:
            return found
        site = xr.DataArray(self._cell_site.reshape(self.grid.shape), dims=self.grid.dims)
        cells = found.reset_coords(drop=True).isel(point=site).where(site >= 0)
        coords = {name: (along, np.asarray(x), attrs) for name, (along, x, attrs) in self.grid.coords.items()}
        return cells.assign_coords(coords).assign_attrs(found.attrs)

    def sites(self, weights: Weights) -> Sites:
        count, measured = len(self.encoder.responses), self._cell_site >= 0
        cells = self._cell_weights(weights).reshape(len(measured), count)[measured]
        if not (np.isfinite(cells).all() and (cells >= 0).all() and cells.any()):
            raise InputError("weights must be finite and at least 0 wherever there are data, and not all 0.")
        found = np.zeros((len(self.targets) // count, count))
        np.add.at(found, self._cell_site[measured], cells)
        tolerance = self.model.covariance.domain.tolerance
        return Sites(self.targets.points, found.ravel() / found.sum(), count, tolerance)

    def _cell_weights(self, weights: Weights) -> Floats:
        """In the shape of a labelled result."""
        like = self.label(np.zeros(len(self.targets)))
        spatial = [dim for dim in like.dims if dim != "response"]
        shape = tuple(like.sizes[dim] for dim in spatial)
        if weights is None or (isinstance(weights, str) and weights == "area"):
            grid, geographic = self.grid if weights else None, self.encoder.geographic
            weights = grid.areas(self._cells, geographic).reshape(shape) if grid else np.ones(shape)
        try:
            given: Any = weights
            if not isinstance(given, xr.DataArray):
                given = np.asarray(given, float)
                given = xr.DataArray(given, dims=like.dims if given.shape == like.shape else spatial)
            given = xr.align(like, given, join="left")[1].broadcast_like(like)
            return given.transpose(*like.dims).to_numpy().astype(float)
        except (TypeError, ValueError):
            kind = type(weights).__name__
            found = repr(weights) if isinstance(weights, str) else f"a {kind} of another shape"
            raise InputError(
                f'weights is {found}, but takes "area", None, or numbers with the dimensions of a '
                f"pattern, {dict(zip(spatial, shape, strict=True))}."
            ) from None
