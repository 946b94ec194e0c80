"""What a run will need of memory, and where its modes are kept."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from mdmc_sphere.config.schema import Config
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Geometry
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.io.outputs.cache import Cache
from mdmc_sphere.machine import memory_bytes
from mdmc_sphere.pipeline.inputs.sources import Source

CACHE_FOLDER = ".mdmc-cache"
_GB = 1e9
# Counted in maps of the largest channel, from the peaks that scripts/benchmark.py measures.
_MAPS_IN_FLIGHT = 6
_MAPS_FOR_A_MASK = 6
_MAPS_PER_OUTPUT = 1.4
_MAPS_PER_NEEDLET = 0.9  # for each channel
_BYTES_TO_RESAMPLE = 16  # for each pixel of a finer file
_COPIES_OF_CROSS_SPECTRA = 3
_BACKLOG_BYTES = 0.65 * _GB  # the transforms of this much take as long as a usual fit and report


def check_memory(config: Config, sources: Sequence[Source], others: Mapping[str, Geometry]) -> None:
    """Refuse a run that would not fit in memory even with its modes on disk.

    `others` are the pixels of its masks and depths, by file.
    """
    needed, allowed = _working_bytes(config, sources), _allowed_bytes(config)
    # A file on finer pixels than the run's is read whole before it is brought to them.
    grids = {**others, **{s.label: s.resampled_from for s in sources if s.resampled_from}}
    sizes = {label: math.prod(grid.shape) for label, grid in grids.items()}
    largest = max(sizes, key=sizes.__getitem__, default="")
    mend = "Ask for fewer `components` in [maps], `fields` or bands, use float32 or coarser maps"
    if largest and sizes[largest] > max(math.prod(source.geometry.shape) for source in sources):
        if (extra := _BYTES_TO_RESAMPLE * sizes[largest]) > needed:
            mend = f"Give {largest}, which has {sizes[largest]:,} pixels, on coarser ones"
        needed += extra
    if needed > allowed:
        limit = "`memory_gb` allows" if config.run.memory_gb else "this machine has"
        raise InputError(
            f"this run needs about {needed / _GB:.3g} GB of memory and {limit} "
            f"{allowed / _GB:.3g} GB. {mend}, or set `memory_gb` in [run] if there is more."
        )


@contextmanager
def mode_store(config: Config, sources: Sequence[Source], *, home: Path | None) -> Iterator[Cache]:
    """The configured cache; else memory, or a temporary folder if the modes would outgrow it.

    `home` is the configuration's folder, in which the default cache lies.
    """
    setting = config.run.cache
    default = home / CACHE_FOLDER if setting and home else None
    folder = setting if isinstance(setting, Path) else default
    if folder is not None and (cache := Cache(folder)).is_writable():
        try:
            yield cache
        finally:
            cache.prune(config.run.cache_gb * _GB)
    elif _working_bytes(config, sources) + _mode_bytes(config, sources) > _allowed_bytes(config):
        with TemporaryDirectory(prefix="mdmc-", ignore_cleanup_errors=True) as spill:
            yield Cache(Path(spill))
    else:
        yield Cache()


def backlog_bytes(config: Config, sources: Sequence[Source]) -> float:
    """The room for maps that wait to be transformed."""
    needed = _working_bytes(config, sources) + _mode_bytes(config, sources)
    return min(_allowed_bytes(config) - needed, _BACKLOG_BYTES)


def _allowed_bytes(config: Config) -> float:
    return config.run.memory_gb * _GB if config.run.memory_gb else memory_bytes()


def _is_cut(config: Config, sources: Sequence[Source]) -> bool:
    geometries = {source.geometry for source in sources}
    is_masked = config.mask is not None or isinstance(config.maps.mask, Path)
    return is_masked or any(pixels_of(each).edges() for each in geometries)


def _plane_bytes(config: Config, source: Source) -> int:
    geometry = source.geometry
    size = math.prod(geometry.shape)
    if pixels_of(geometry).spherical:  # a cut-out has as many a_lm as the whole sky
        asked = config.bands.edges[-1] if config.bands.edges else config.bands.lmax
        lmax = min(each for each in (asked, source.channel.lmax, geometry.safe_lmax) if each)
        size = max(size, 2 * geometry.layout(lmax).size)
    return size * (8 if config.run.precise else source.itemsize)


def _working_bytes(config: Config, sources: Sequence[Source]) -> float:
    plane = max(_plane_bytes(config, source) for source in sources)
    wanted = config.maps.components
    n_outputs = len(config.component if wanted is None else wanted)
    n_planes = len(config.fields) * max(_MAPS_IN_FLIGHT, 1 + _MAPS_PER_OUTPUT * n_outputs)
    n_planes += _MAPS_FOR_A_MASK * _is_cut(config, sources)
    n_planes += _MAPS_PER_NEEDLET * len(sources) * config.maps.local
    n_shells = max(min(s.geometry.safe_lmax, math.prod(s.geometry.shape) // 8) for s in sources)
    return plane * n_planes + _COPIES_OF_CROSS_SPECTRA * 8 * n_shells * len(sources) ** 2


def _mode_bytes(config: Config, sources: Sequence[Source]) -> float:
    # Modes take no more room than a plane. A mask needs two sets: tapered and filled.
    n_sets = 1 + _is_cut(config, sources)
    return n_sets * sum(_plane_bytes(config, source) * len(source.fields) for source in sources)
