"""What the surveys that are made to measure r have in common."""

from __future__ import annotations

from typing import Any, ClassVar

from mdmc_sphere.simulation.presets.base import Outline, WholeSky


class BModeSurvey(WholeSky):
    """A survey of Q and U, whose configuration goes from its splits to r.

    Attributes
    ----------
    bands
        The keys of [bands], as far as the pixels allow.
    moments
        The foregrounds whose varying index would bias r at this depth.
    is_local
        Whether the maps get local weights, which a survey of the Galactic plane needs.
    """

    fields = "EB"
    bands: ClassVar[dict[str, int]]
    moments: tuple[str, ...]
    is_local = False

    def settings(self, sky: Outline) -> dict[str, Any]:
        canvas = sky.canvas
        lmax = min(canvas.fade_from or canvas.lmax, self.bands["lmax"])
        return {
            "bands": self.bands | {"lmax": lmax},
            "component": self._components(sky),
            "fit": sky.fit_table() | ({"joint": True} if canvas.fields == "TEB" else {}),
            "maps": {"filter": "unbiased", "fwhm_arcmin": self.output_fwhm(sky)}
            | ({"local": True} if self.is_local and len(sky.mixing) > 1 else {}),
        }

    def _components(self, sky: Outline) -> list[dict[str, Any]]:
        fields, components = sky.canvas.fields, list[dict[str, Any]]()
        if "cmb" in sky.mixing:
            shape = {"spectrum": "camb", "fit": ["r"]} if "B" in fields else {}
            components.append({"name": "cmb", "sed": "cmb", **shape})
        blind = {"name": "foregrounds", "dim": "auto"}
        if not sky.is_standard or fields == "T":
            return components + [blind] * bool(sky.mixing.keys() - {"cmb"})
        polarised: list[dict[str, Any]] = [
            {"name": name, "sed": name, "fit": ["beta"], "moments": name in self.moments}
            for name in ("dust", "synchrotron")
        ]
        polarised[1]["correlated_with"] = ["dust"]
        if fields == "EB":
            return components + polarised
        return [*components, blind | {"fields": "T"}, *(c | {"fields": "EB"} for c in polarised)]
