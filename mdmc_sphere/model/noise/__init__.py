"""Noise models. Those listed here can be stored, and named if they need no arguments."""

from inspect import signature

from mdmc_sphere.model.noise.base import Noise
from mdmc_sphere.model.noise.free import FreeNoise
from mdmc_sphere.model.noise.known import KnownNoise, MeasuredNoise
from mdmc_sphere.model.noise.splits import SplitNoise, UncorrelatedSplitNoise
from mdmc_sphere.model.noise.white import WhiteNoise

NOISE_MODELS: dict[str, type[Noise]] = {
    "free": FreeNoise,
    "white": WhiteNoise,
    "known": KnownNoise,
    "measured": MeasuredNoise,
    "splits": SplitNoise,
    "uncorrelated_splits": UncorrelatedSplitNoise,
}


def named_noise_models() -> list[str]:
    """Those that a name is enough for."""
    return [name for name, kind in NOISE_MODELS.items() if not signature(kind).parameters]
