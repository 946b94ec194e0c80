"""The keys of a configuration, and the values that each may take."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from mdmc_sphere.errors import InputError
from mdmc_sphere.instrument.seds import SEDS
from mdmc_sphere.limits import LIMITS
from mdmc_sphere.model.noise import named_noise_models
from mdmc_sphere.model.noise.splits import SPLIT_MODELS
from mdmc_sphere.model.priors import as_prior
from mdmc_sphere.model.shapes import SHAPES

_MOST_SPLITS = 64


def _described(expected: str) -> WrapValidator:
    """Report a value that fits no member of a union once, in words, not once for each member."""

    def validate(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(value)
        except ValueError:
            raise ValueError(f"should be {expected}, not {value!r}") from None

    return WrapValidator(validate)


def _one_of(names: Callable[[], Collection[str]]) -> AfterValidator:
    """Accept the names of a registry, as it is when a configuration is read."""

    def validate(name: str) -> str:
        if name not in names():
            *others, last = map(repr, names())
            raise ValueError(f"should be {', '.join(others)} or {last}; it is {name!r}")
        return name

    return AfterValidator(validate)


def _noise_model(name: str) -> str:
    names = [*named_noise_models(), "known"]
    if name not in names:
        *others, last = (repr(each) for each in names if each not in SPLIT_MODELS)
        raise ValueError(
            f"should be {', '.join(others)} or {last} (with `splits`, also "
            f"{' or '.join(map(repr, SPLIT_MODELS))}); it is {name!r}"
        )
    return name


def _located(path: Path, info: ValidationInfo) -> Path:
    return ((info.context or {}).get("folder", Path()) / path.expanduser()).absolute()


def _existing_file(path: Path) -> Path:
    if not path.is_file():
        cause = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise ValueError(f"{path} {cause} (paths start from the configuration's folder)")
    return path


def _existing_folder(path: Path) -> Path:
    if not path.is_dir():
        raise ValueError(f"{path} is not a folder (paths start from the configuration's folder)")
    return path


def _shape_or_file(text: str, info: ValidationInfo) -> str:
    return text if text in SHAPES else str(_existing_file(_located(Path(text), info)))


def _priors(table: Any, prefix: str = "") -> dict[str, Any]:
    """Checked priors by name. A name without quotes, which TOML reads as tables, is joined up."""
    if not isinstance(table, dict):
        raise ValueError("should be one table, written [prior]")
    priors: dict[str, Any] = {}
    for key, prior in table.items():
        if isinstance(prior, dict) and prior and all(isinstance(x, dict) for x in prior.values()):
            priors |= _priors(prior, f"{prefix}{key}.")
            continue
        try:
            given = vars(as_prior(f"{prefix}{key}", prior))
        except InputError as error:
            raise ValueError(f"has a mistake. {error}".removesuffix(".")) from None
        priors[f"{prefix}{key}"] = {k: float(x) for k, x in given.items() if x is not None}
    return priors


def _not_infinite(value: float) -> float:
    if math.isinf(value):
        raise ValueError("should be a finite number, or nan for an entry to fit")
    return value


Location: TypeAlias = Annotated[Path, Field(strict=False), AfterValidator(_located)]
File: TypeAlias = Annotated[Location, AfterValidator(_existing_file)]
Name: TypeAlias = Annotated[str, Field(min_length=1)]
Fields: TypeAlias = Literal["T", "EB", "TEB"]
Sed: TypeAlias = Annotated[str, _one_of(SEDS.keys)]
Number: TypeAlias = Annotated[float, Field(allow_inf_nan=False)]
Positive: TypeAlias = Annotated[Number, Field(gt=0)]
Width: TypeAlias = Annotated[Number, Field(ge=0)]
Multipole: TypeAlias = Annotated[int, Field(ge=0, le=LIMITS["lmax"])]
Choice: TypeAlias = Annotated[int | str, _described("a name or a number")]
Choices: TypeAlias = Annotated[
    int | str | list[int | str], _described("a name, a number or a list of them")
]
ChoiceByField: TypeAlias = Annotated[
    int | str | dict[Literal["T", "E", "B"], int | str],
    _described("a name, a number or a table such as {T = 1, E = 2, B = 3}"),
]
PixelSize: TypeAlias = Annotated[
    Positive | Annotated[list[Positive], Field(min_length=2, max_length=2)],
    _described("a positive number or [height, width]"),
]
Entry: TypeAlias = Annotated[float, AfterValidator(_not_infinite)]
Mixing: TypeAlias = Annotated[
    list[Entry] | list[list[Entry]],
    _described("a list with a number (or nan, or a row of them) for each channel"),
]
Dimension: TypeAlias = Annotated[
    Annotated[int, Field(ge=1)] | Literal["auto"], _described('a whole number from 1, or "auto"')
]


class Table(BaseModel):
    """A TOML table in which an unknown key, or a value of the wrong type, is a mistake."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, defer_build=True)

    def options(self, prefix: str) -> dict[str, Any]:
        """The keys `prefix_option` that were given, as keyword arguments for a reader."""
        return {
            key.removeprefix(f"{prefix}_"): value
            for key, value in self
            if key.startswith(f"{prefix}_") and value is not None
        }


class MapKeys(Table):
    """What a map's header may leave unsaid."""

    hdu: Choices | None = None
    column: Choices | None = None
    ordering: str | None = None
    frame: str | None = None
    pixel_arcmin: PixelSize | None = None
    flat: bool | None = None

    def file_options(self) -> dict[str, Any]:
        """The keys that were given on how to read the file, as arguments of `read_map`."""
        keys = {*MapKeys.model_fields, "unit", "polcconv", "north"}
        return {key: value for key, value in self if key in keys and value is not None}


class MapFile(MapKeys):
    map: File


class MaskTable(MapKeys):
    map: File | None = None
    purify: bool = True
    apodize_deg: Width | None = None


class DetectorTable(Table):
    """What a channel is, apart from its map."""

    name: Name
    unit: str | None = None
    lmin: Multipole = 0
    lmax: Multipole | None = None
    frequency_ghz: Positive | None = None
    bandpass: File | None = None
    bandpass_hdu: Choice | None = None
    bandpass_column: Choice | None = None
    bandpass_unit: str | None = None
    bandpass_convention: Literal["intensity", "rayleigh_jeans"] | None = None
    fwhm_arcmin: Width | None = None
    beam: File | None = None
    beam_hdu: Choice | None = None
    beam_column: Choices | None = None
    beam_lmin: Multipole | None = None
    beam_kind: Literal["bl", "bl2"] | None = None


class ChannelTable(DetectorTable, MapKeys):
    map: File | None = None
    splits: Annotated[list[File], Field(min_length=2, max_length=_MOST_SPLITS)] | None = None
    fields: Fields = "TEB"
    north: Literal["local", "centre"] | None = None
    polcconv: str | None = None
    premultiplied: bool | None = None
    noise: File | None = None
    noise_hdu: Choice | None = None
    noise_column: ChoiceByField | None = None
    noise_lmin: Multipole | None = None
    noise_kind: Literal["cl", "dl"] | None = None
    noise_unit: str | None = None
    half_difference: File | None = None
    hits: File | None = None
    hits_hdu: Choice | None = None
    hits_column: Choice | None = None
    ivar: File | None = None
    ivar_hdu: Choice | None = None
    ivar_column: Choice | None = None
    transfer: File | None = None
    transfer_hdu: Choice | None = None
    transfer_column: ChoiceByField | None = None
    transfer_lmin: Multipole | None = None

    @property
    def files(self) -> list[Path]:
        """The map, or the splits."""
        return [self.map] if self.map else list(self.splits or ())


class ComponentTable(Table):
    name: Name
    fields: Fields | None = None
    sed: Sed | None = None
    beta: Number | None = None
    temperature_k: Positive | None = None
    indices: dict[str, Number] | None = None
    reference_ghz: Positive | None = None
    moments: bool = False
    correlated_with: list[Name] | None = None
    fit: list[str] = []
    mixing: Mixing | None = None
    dim: Dimension = 1
    reference: Name | None = None
    unit: str | None = None
    spectrum: Annotated[str, AfterValidator(_shape_or_file)] | None = None
    spectrum_hdu: Choice | None = None
    spectrum_column: ChoiceByField | None = None
    spectrum_lmin: Multipole | None = None
    spectrum_kind: Literal["cl", "dl"] | None = None
    spectrum_unit: str | None = None
    pivot_ell: Positive | None = None
    fit_amplitude: bool = False
    allow_negative: bool = False
    deproject: list[Name] = []

    def has_field(self, field: str) -> bool:
        """Whether the component takes part in the fit of "T", "E" or "B"."""
        is_unpolarised = self.sed is not None and not SEDS[self.sed].polarised
        return field in (self.fields or ("T" if is_unpolarised else "TEB"))


class BandsTable(Table):
    edges: Annotated[list[Multipole], Field(min_length=2)] | None = None
    lmin: Multipole | None = None
    lmax: Multipole | None = None
    width: Annotated[int, Field(ge=1)] | None = None
    weighting: Literal["l(l+1)", "flat"] = "l(l+1)"


class SpectraTable(Table):
    """A file of spectra, in place of maps."""

    file: File
    channels: Annotated[list[Name], Field(min_length=1)] | None = None
    bands: Annotated[list[int], Field(min_length=2, max_length=2)] | None = None
    n_modes: list[Positive] | None = None
    convention: Literal["bbpower", "mflike"] | None = None
    includes_noise: bool | None = None
    noise: File | None = None
    fiducial: File | None = None
    covariance: File | None = None


class FitTable(Table):
    noise: Annotated[str, AfterValidator(_noise_model)] | None = None
    calibrate: Name | None = None
    solver: Literal["auto", "em+bfgs", "quadratic"] = "auto"
    mixing_range: Annotated[list[Multipole], Field(min_length=2, max_length=2)] | None = None
    joint: bool = False


class MapsTable(Table):
    filter: Literal["wiener", "unbiased", "gls", "pinv", "ilc", "empirical"] = "wiener"
    fwhm_arcmin: Width | None = None
    components: list[Name] | None = None
    pool: bool = True
    geometry: Name | None = None
    local: bool = False
    mask: Annotated[bool | File, _described("a file that exists, true or false")] | None = None
    emission: dict[Name, list[Name]] | None = None

    @property
    def fills_apart(self) -> bool:
        """Whether the pixels to fill are not simply those of [mask]."""
        return self.local if self.mask is None else self.mask is not True


class RunTable(Table):
    threads: Annotated[int, Field(ge=1)] | None = None
    transform: Literal["ducc", "healpy"] = "ducc"
    precise: bool = False
    cache: Annotated[bool | Location, _described("true, false or a folder")] = True
    cache_gb: Positive = 20.0
    memory_gb: Positive | None = None


class Config(Table):
    """One run. Paths are absolute, and the files exist."""

    fields: Literal["T", "E", "B", "TE", "EB", "TEB"] = "T"
    pixel_window: bool = True
    periodic: bool = False
    truth: Annotated[Location, AfterValidator(_existing_folder)] | None = None
    bands: BandsTable = Field(default_factory=BandsTable)
    mask: MaskTable | None = None
    channel: Annotated[list[ChannelTable], Field(min_length=1, max_length=LIMITS["channels"])] = []
    spectra: SpectraTable | None = None
    component: Annotated[list[ComponentTable], Field(min_length=1, max_length=LIMITS["components"])]
    prior: Annotated[dict[str, dict[str, float]], BeforeValidator(_priors)] | None = None
    fit: FitTable = Field(default_factory=FitTable)
    maps: MapsTable = Field(default_factory=MapsTable)
    run: RunTable = Field(default_factory=RunTable)

    @property
    def input_files(self) -> list[Path]:
        """Every file that the run reads."""
        tables = [*self.channel, *filter(None, (self.mask, self.spectra)), self.maps]
        files = [value for table in tables for _, value in table if isinstance(value, Path)]
        files += [path for table in self.channel for path in table.splits or ()]
        spectra = {table.spectrum for table in self.component} - {None, *SHAPES}
        return files + [Path(str(spectrum)) for spectrum in spectra]


class SimulatedChannelTable(DetectorTable):
    depth: Width
    polarisation_depth: Width | None = None
    knee: Width | None = None
    gain: Positive = 1.0


class TemplateTable(MapFile):
    name: Name
    fields: Fields = "T"
    unit: str | None = None
    polcconv: str | None = None
    sed: Sed | None = None
    frequency_ghz: Positive | None = None
    beta: Number | None = None
    temperature_k: Positive | None = None


class Setup(Table):
    """A user's own instrument and templates, for `mdmc simulate`."""

    channel: Annotated[list[SimulatedChannelTable], Field(max_length=LIMITS["channels"])] = []
    template: Annotated[list[TemplateTable], Field(max_length=LIMITS["components"])] = []


def tables_of(schema: type[Table]) -> dict[str, type[Table]]:
    """The tables that a kind of file holds, by name."""
    return {
        name: kind
        for name, field in schema.model_fields.items()
        for kind in (field.annotation, *get_args(field.annotation))
        if isinstance(kind, type) and not get_args(kind) and issubclass(kind, Table)
    }
