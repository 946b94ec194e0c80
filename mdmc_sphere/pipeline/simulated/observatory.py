"""Many skies measured as one run would measure each, with the work on the mask done once."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from uuid import uuid4

from mdmc_sphere.geometry.base import Geometry, Map, Transform
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.pipeline.footprint import Coverage
from mdmc_sphere.pipeline.inputs.sources import memory_source
from mdmc_sphere.pipeline.spectra import measure
from mdmc_sphere.pipeline.splits import mean_and_differences, with_differences
from mdmc_sphere.pipeline.transforms import Harmonics, Transformed, transform_sources
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.matrices import SpectralMatrices

Observed = tuple[list[Transformed], list[Transformed]]
"""The modes of each channel, and those of the differences between its splits."""

# A worker is sent the observatory with each task, and keeps the last one's coverage.
_COVERAGE: dict[str, Coverage] = {}


@dataclass(frozen=True, kw_only=True, eq=False)
class Observatory:
    """What a `Coverage` is made from, and how maps are transformed. It can be pickled."""

    geometries: Sequence[Geometry]
    hits: Mapping[str, Map | None]
    mask: Map | None
    seen: Sequence[Map] = ()
    apodize_deg: float | None = None
    purify: bool = True
    output: Geometry | None = None
    pixel_window: bool = True
    joint: bool = False
    b_alone: bool = False
    token: str = field(default_factory=lambda: uuid4().hex)

    @property
    def coverage(self) -> Coverage:
        if (coverage := _COVERAGE.get(self.token)) is None:
            coverage = Coverage(
                self.geometries,
                mask=self.mask,
                apodize_deg=self.apodize_deg,
                seen=self.seen,
                depths={name: each and (lambda own=each: own) for name, each in self.hits.items()},  # type: ignore[misc]
                purify=self.purify,
                output=self.output,
                nthreads=1,
            )
            _COVERAGE.clear()
            _COVERAGE[self.token] = coverage
        return coverage

    def observe(
        self,
        channels: Sequence[Channel],
        splits: Iterable[Sequence[Map]],
        bands: Bands,
        nthreads: int | None,
    ) -> Observed:
        """Transform the splits of each channel in turn."""
        means, differences = list[Transformed](), list[Transformed]()
        for channel, maps in zip(channels, splits, strict=True):
            fields = {"T": "T", "QU": "EB", "IQU": "TEB"}[maps[0].fields]
            mean, own = mean_and_differences(
                [memory_source(m, channel, fields=fields) for m in maps]
            )
            harmonics = self._harmonics(nthreads)
            found = transform_sources([mean, *own], self.coverage, bands, harmonics, for_maps=False)
            means.append(next(found))
            differences.extend(found)
        return means, differences

    def measure(self, observed: Observed, bands: Bands) -> dict[str, SpectralMatrices]:
        """The spectral matrices of each field."""
        means, differences = observed
        how = self.coverage, bands, self._harmonics(1)
        return with_differences(measure(means, *how, joint=self.joint), means, differences, *how)

    def _harmonics(self, nthreads: int | None) -> Harmonics:
        return Harmonics(self.pixel_window, Transform(nthreads=nthreads), b_alone=self.b_alone)
