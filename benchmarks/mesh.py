"""The field of sdmTMB as a term: a Matérn SPDE on a mesh of triangles (Lindgren, Rue and Lindström, 2011).

The mesh comes from the R package fmesher, as sdmTMB's does, so `Rscript` must be on the path.
"""

import subprocess
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from matplotlib.tri import Triangulation

from bayeskrig.parameters import Setting
from bayeskrig.terms.base import Term

_TRIANGULATE = """
m <- fmesher::fm_rcdt_2d_inla(as.matrix(read.csv("sites.csv")), refine = TRUE, cutoff = {}, extend = list())
write.csv(m$loc[, 1:2], "vertices.csv", row.names = FALSE)
write.csv(m$graph$tv - 1, "triangles.csv", row.names = FALSE)
"""


@dataclass(frozen=True, eq=False)
class Mesh:
    vertices: Any
    triangles: Any
    range: float

    @classmethod
    def around(cls, sites: pd.DataFrame, cutoff: float, range: float) -> "Mesh":
        with TemporaryDirectory() as folder:
            sites.to_csv(Path(folder, "sites.csv"), index=False)
            subprocess.run(
                ["Rscript", "-"], input=_TRIANGULATE.format(cutoff).encode(), cwd=folder, check=True
            )
            parts = (
                pd.read_csv(Path(folder, f"{name}.csv")).to_numpy() for name in ("vertices", "triangles")
            )
            return cls(*parts, range)

    @cached_property
    def _barycentric(self) -> Any:
        """For each triangle, the matrix from (1, x, y) to the weights of its corners."""
        return np.linalg.inv(np.insert(self.vertices[self.triangles], 0, 1.0, axis=2))

    @cached_property
    def _root(self) -> Any:
        """That of the vertices' covariance, scaled to a mean variance of one."""
        areas, slopes = 0.5 / np.abs(np.linalg.det(self._barycentric)), self._barycentric[:, 1:]
        mass = np.bincount(self.triangles.ravel(), np.repeat(areas / 3, 3))
        operator = np.diag(8 / self.range**2 * mass)
        pairs = self.triangles[:, :, None], self.triangles[:, None, :]
        np.add.at(operator, pairs, areas[:, None, None] * (slopes.mT @ slopes))
        root = np.linalg.solve(operator, np.diag(np.sqrt(mass)))
        return root / np.sqrt(np.sum(root**2) / len(root))

    @cached_property
    def _finder(self) -> Any:
        return Triangulation(*self.vertices.T, self.triangles).get_trifinder()

    def loadings(self, coords: Any) -> Any:
        inside = self._finder(*coords.T)
        assert inside.min() >= 0, "a site lies outside the mesh"
        weights = np.vecmat(np.insert(coords, 0, 1.0, axis=1), self._barycentric[inside])
        return np.vecmat(weights, self._root[self.triangles[inside]])


@dataclass(frozen=True, repr=False)
class OnMesh(Term):
    mesh: Any = None
    variance: Setting = None

    low_rank: ClassVar[bool] = True

    def __repr__(self) -> str:
        return "OnMesh()"

    def parameters(self) -> list[Any]:
        return [self.domain.variance_parameter(self.key("variance"), self.variance)]

    def loadings(self, params: Any, points: Any) -> Any:
        return self.mesh.loadings(points.coords) * np.sqrt(params[self.key("variance")])
