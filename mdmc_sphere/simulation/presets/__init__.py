"""Ready-made observations, by name."""

from mdmc_sphere.simulation.presets.base import Preset
from mdmc_sphere.simulation.presets.ground import Ground
from mdmc_sphere.simulation.presets.litebird import LiteBird
from mdmc_sphere.simulation.presets.paper import Paper
from mdmc_sphere.simulation.presets.planck import Planck

PRESETS: dict[str, Preset] = {
    "paper": Paper(),
    "planck": Planck(),
    "ground": Ground(),
    "litebird": LiteBird(),
}
