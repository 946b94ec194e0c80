"""Filling masked pixels smoothly, so that what they held cannot ring into the kept sky.

The fill approaches the solution of Laplace's equation with the kept pixels as its boundary. The
values on the mask's rim are averaged onto ever coarser grids until no hole is left; then each grid
starts from the one above it and is relaxed. It is one linear operation for all channels, so
foregrounds that a filter cancels in the kept sky are cancelled in the fill too.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Bools, Floats, Ints
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Geometry, Map, Modes, Transform
from mdmc_sphere.geometry.grids import Grid, distinct
from mdmc_sphere.geometry.masks import rise_from_edges
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.geometry.weighting import writable
from mdmc_sphere.threads import CHUNK, slices

# Where a grid has more holes than this, only the layers next to the rim are relaxed: deeper in,
# the coarser grid's solution is smooth already.
_RELAX_ALL_BELOW = 300_000
_LAYERS = 4
_STENCIL = 5
_SHARES_IN_HOLES = (0.5, 0.5, 1.0)
# Each grid gets about this many pixel updates, within these numbers of sweeps.
_UPDATES, _FEWEST_SWEEPS, _MOST_SWEEPS = 2_000_000, 5, 30


@dataclass(frozen=True, eq=False)
class _Level:
    """One grid of the solver, and its links to the next coarser one."""

    holes: Bools  # (size,) the pixels to fill
    hole_parents: Ints  # the coarser pixel that each hole starts from
    rim: Ints  # known pixels next to a hole
    rim_parents: Ints  # for each of them, a place in `known_above`
    known_above: Ints  # the coarser pixels that hold part of the rim
    size_above: int
    used: Ints  # the holes to relax, and then the other pixels in their stencils
    sweep: list[tuple[slice, Any]]  # runs of those holes, and sparse sums over their stencils


@dataclass(frozen=True, eq=False)
class Fill:
    """A fill for one mask, made by `prepare_fill`.

    Attributes
    ----------
    source
        The geometry of the maps to fill.
    geometry
        That of the filled maps. An image with open edges gains a filled border, in which a
        patch's opposite edges join and a cut-out of the sphere fades away; `crop` takes it off.
    """

    source: Geometry
    geometry: Geometry
    _levels: tuple[_Level, ...]
    _window: tuple[slice, ...]  # where `source` lies on `geometry`
    _fade: Floats | None

    def apply(self, sky: Map, *, overwrite: bool = False) -> Map:
        """Return the map with masked pixels filled and the rest untouched.

        Q and U are filled like two scalar maps. `overwrite` reuses the map's memory.
        """
        if sky.geometry.shape != self.source.shape:
            raise InputError(
                f"the fill is for {self.source} and the map is on {sky.geometry}: "
                "prepare one for each geometry"
            )
        if self.geometry.shape == self.source.shape:
            values = writable(sky, overwrite=overwrite).values
        else:
            values = _pad(sky.planes, self.geometry.shape, self._window)
        for plane in values.reshape(-1, math.prod(self.geometry.shape)):
            _solve(plane, self._levels)
        if self._fade is not None:
            values *= self._fade
        return Map(values, self.geometry, sky.unit)

    def purified(self, modes: Mapping[str, Modes], transform: Transform) -> dict[str, Modes]:
        """Return the modes of a filled map, with the fill changed so that no E passes for B.

        Whatever B could be made by Q and U in the holes alone is taken out of the holes. That is
        a projection, which in general takes many steps. But at a straight edge the B in question
        has half of its power in the hole, and away from the edges all, so three steps suffice.
        """
        if "B" not in modes or not self._levels:
            return dict(modes)
        pixels, lmax = pixels_of(self.geometry), modes["B"].lmax
        holes = self._levels[0].holes.reshape(self.geometry.shape)
        # On a part of the sphere the holes go on past the pixels, and are all but what is kept.
        is_whole = pixels.mean(np.ones_like(holes)) > 1 - 1e-6
        region = holes if is_whole else ~holes
        changed = {field: np.array(modes[field].values) for field in "EB"}
        e, b = changed.values()
        for share in _SHARES_IN_HOLES:
            maps = pixels.curl_maps(b, lmax, transform)
            maps *= region
            maps /= share if is_whole else -share
            removed = pixels.e_and_b(maps, lmax, transform)
            e -= removed[0]
            b -= removed[1] + (0 if is_whole else b / share)
            del maps, removed
        return {
            key: replace(each, values=changed.get(key, each.values)) for key, each in modes.items()
        }

    def pad(self, sky: Map) -> Map:
        """Return a map on `source` with the border of `geometry`, which holds 0."""
        return Map(_pad(sky.planes, self.geometry.shape, self._window), self.geometry, sky.unit)

    def crop(self, sky: Map) -> Map:
        """Return a map on `geometry` to the pixels of `source`."""
        if sky.geometry.shape != self.geometry.shape:
            raise InputError(f"a map on {sky.geometry} did not come from this fill")
        return Map(np.ascontiguousarray(sky.planes[:, *self._window]), self.source, sky.unit)


def prepare_fill(mask: Map, *, beside: Sequence[Geometry] = ()) -> Fill:
    """Prepare to fill the pixels where a mask or taper is 0.

    Maps that will be combined must hold the same sky everywhere, so this one fades away wherever
    one on the geometries `beside` it does.

    Examples
    --------
    >>> from mdmc_sphere.geometry.healpix.sphere import Sphere
    >>> sphere = Sphere(8)
    >>> kept = abs(sphere.directions()[2]) > 0.3
    >>> sky = Map(np.where(kept, 7.0, np.nan), sphere)
    >>> bool(np.allclose(prepare_fill(Map(kept, sphere)).apply(sky).values, 7))
    True
    """
    geometry, kept = mask.geometry, mask.values > 0
    if mask.fields != "T" or not kept.any():
        raise InputError("a fill needs one mask that keeps some pixels: it must be 1 on them")
    pixels = pixels_of(geometry)
    padded, grid = pixels.graph()
    places = zip(pixels.corner(padded), geometry.shape, strict=True)
    window = tuple(slice(start, start + size) for start, size in places)
    kept = kept if kept.shape == padded.shape else _pad(kept[None], padded.shape, window)
    others = [pixels_of(each).graph()[0] for each in dict.fromkeys([geometry, *beside])]
    fade = rise_from_edges(others, padded)
    return Fill(geometry, padded, tuple(_make_levels(grid, kept.ravel())), window, fade)


def _pad(planes: np.ndarray, shape: tuple[int, ...], window: tuple[slice, ...]) -> np.ndarray:
    padded = np.zeros((len(planes), *shape), planes.dtype)
    padded[:, *window] = planes
    return padded


def _make_levels(grid: Grid, kept: Bools) -> list[_Level]:
    levels = []
    known, holes = kept, ~kept
    while holes.any():
        edge = grid.edge(~holes)
        rim = distinct(grid.neighbours(edge))
        rim = rim[known[rim]]
        few = np.count_nonzero(holes) < _RELAX_ALL_BELOW
        relaxed = np.flatnonzero(holes) if few else _layers(grid, holes, edge)
        stencil = grid.neighbours(relaxed)
        if known is not kept:
            # A coarse pixel that is neither a hole nor on the rim has no value to give.
            stencil = np.where((known | holes)[stencil], stencil, relaxed.astype(stencil.dtype))

        grid, parents = grid.coarsen()
        known_above, hole_parents = distinct(parents[rim]), parents[holes]
        rim_parents = np.searchsorted(known_above, parents[rim])
        links = hole_parents, rim, rim_parents, known_above, grid.size
        levels.append(_Level(holes, *links, *_sweep(relaxed, stencil, len(holes))))
        known, holes = np.zeros(grid.size, bool), np.zeros(grid.size, bool)
        known[known_above] = holes[hole_parents] = True
        holes[known_above] = False
    return levels


def _sweep(relaxed: Ints, neighbours: Ints, size: int) -> tuple[Ints, list[tuple[slice, Any]]]:
    """Counting the pixel itself damps the chequerboard that its four neighbours alone keep."""
    from scipy.sparse import csr_array

    place = np.zeros(size, neighbours.dtype)
    place[relaxed] = 1
    used = np.concatenate([relaxed, distinct(neighbours[place[neighbours] == 0])])
    place[used] = np.arange(len(used))
    ones = np.ones(_STENCIL * min(len(relaxed), CHUNK), np.float32)
    starts = np.arange(0, len(ones) + 1, _STENCIL, dtype=neighbours.dtype)
    runs: list[tuple[slice, Any]] = []
    for part in slices(len(relaxed), CHUNK):
        columns = place[np.vstack([neighbours[:, part], relaxed[part]]).T].ravel()
        count = part.stop - part.start
        arrays = ones[: len(columns)], columns, starts[: count + 1]
        runs.append((part, csr_array(arrays, shape=(count, len(used)))))
    return used, runs


def _layers(grid: Grid, holes: Bools, edge: Ints) -> Ints:
    """The holes within a few steps of the rim."""
    layers, deeper = [edge], holes.copy()
    while len(layers) < _LAYERS:
        deeper[layers[-1]] = False
        around = grid.neighbours(layers[-1])
        layers.append(distinct(around[deeper[around]]))
    return np.sort(np.concatenate(layers))


def _solve(values: Floats, levels: Sequence[_Level]) -> None:
    """Fill the holes of the first level in place."""
    if not levels:
        return
    level = levels[0]
    above = np.zeros(level.size_above, values.dtype)
    counts = np.bincount(level.rim_parents)
    above[level.known_above] = np.bincount(level.rim_parents, values[level.rim]) / counts
    _solve(above, levels[1:])

    done = 0
    for part in slices(len(values), 8 * CHUNK):
        holes = level.holes[part]
        parents = level.hole_parents[done : done + np.count_nonzero(holes)]
        values[part][holes] = above.take(parents)
        done += len(parents)

    near, n_relaxed = values[level.used], level.sweep[-1][0].stop
    for _ in range(min(max(_UPDATES // n_relaxed, _FEWEST_SWEEPS), _MOST_SWEEPS)):
        for part, sums in level.sweep:
            np.divide(sums @ near, _STENCIL, out=near[part])
    values[level.used] = near
