"""What is known of the instrument behind one map."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field

from numpy.typing import ArrayLike

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.instrument.bandpass import Bandpass
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.instrument.transfer import Transfer
from mdmc_sphere.instrument.units import tidy_unit
from mdmc_sphere.quantities import plain_arguments, unit_text

_HIGHEST_GHZ = 1e6  # past the optical: a frequency above it was given in Hz


@plain_arguments()
@dataclass(frozen=True)
class Channel:
    """One frequency channel.

    Parameters
    ----------
    name : str
    frequency_ghz : float, optional
        Alone, the channel is monochromatic. Beside a bandpass, it is the nominal frequency at
        which intensities (MJy/sr) are quoted.
    bandpass : Bandpass, optional
    unit : str, optional
        The unit of the map. Any text will do until an emission law needs to convert it.
    beam : Beam
    lmin, lmax : int
        The channel is used for lmin <= l <= lmax only.
    transfer : Transfer, optional
        What map-making kept of the sky's power. It is divided out along with the beam.

    Examples
    --------
    >>> Channel("W", frequency_ghz=93.5, unit="mK, thermodynamic", beam=Beam.gaussian(13)).unit
    'mK_CMB'
    """

    name: str
    _: KW_ONLY
    frequency_ghz: float | None = None
    bandpass: Bandpass | None = None
    unit: str | None = None
    beam: Beam = field(default_factory=Beam)
    lmin: int = 0
    lmax: int | None = None
    transfer: Transfer | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", str(self.name))  # often given as a frequency
        object.__setattr__(self, "unit", tidy_unit(unit_text(self.unit)))
        if not isinstance(self.bandpass, Bandpass | None):
            raise InputError(
                f"Channel {self.name!r}: `bandpass` must be Bandpass(frequency_ghz, transmission)."
            )
        frequency = self.frequency_ghz
        if frequency is not None and not 0 < frequency < _HIGHEST_GHZ:
            raise InputError(
                f"Channel {self.name!r}: `frequency_ghz` is {frequency:g}. "
                "Give a positive frequency in GHz."
            )
        if not isinstance(self.beam, Beam):
            raise InputError(
                f"Channel {self.name!r}: `beam` must be Beam.gaussian(fwhm_arcmin) or Beam(b_l)."
            )
        if not isinstance(self.transfer, Transfer | None):
            raise InputError(f"Channel {self.name!r}: `transfer` must be Transfer(table).")
        if self.lmin < 0 or (self.lmax is not None and self.lmax < self.lmin):
            raise InputError(
                f"Channel {self.name!r}: `lmin` = {self.lmin} and `lmax` = {self.lmax} "
                "must satisfy 0 <= lmin <= lmax."
            )
        if frequency is not None and self.bandpass is not None:
            centre = self.bandpass.centre_ghz
            if not 0.75 < frequency / centre < 1 / 0.75:
                raise InputError(
                    f"Channel {self.name!r}: `frequency_ghz` is {frequency:g} but the bandpass is "
                    f"centred on {centre:.4g} GHz. Check `bandpass`, `bandpass_hdu` and "
                    "`bandpass_unit`."
                )

    def response(self, ell: ArrayLike, field: str = "T") -> Floats:
        """The factor on the sky's modes in this channel: its beam, and its transfer's root."""
        beam = self.beam.transfer(ell, field)
        return beam if self.transfer is None else beam * self.transfer.amplitude(ell, field)

    @property
    def nominal_ghz(self) -> float | None:
        """A frequency to label the channel with: its own, or else its bandpass's."""
        if self.frequency_ghz is not None or self.bandpass is None:
            return self.frequency_ghz
        return self.bandpass.nominal_ghz or self.bandpass.centre_ghz


def channel_index(channels: Sequence[Channel], which: int | str, *, key: str) -> int:
    """The position of the channel that the option `key` names or numbers."""
    names = [channel.name for channel in channels]
    if isinstance(which, str) and which in names:
        return names.index(which)
    if not isinstance(which, str) and -len(names) <= which < len(names):
        return int(which) % len(names)
    raise InputError(f"`{key}` = {which!r} is not one of the channels: {', '.join(names)}.")
