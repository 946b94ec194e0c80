"""Separate a simulated Planck-like sky, and draw docs/images/demo.png from the report's panels."""

import io
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from matplotlib.figure import Figure
from PIL import Image

from mdmc_sphere.io.outputs.truth import read_truth
from mdmc_sphere.pipeline.run import run
from mdmc_sphere.pipeline.simulated.files import write_simulation
from mdmc_sphere.report.field_view import subjects
from mdmc_sphere.report.maps import component_panels, input_panels
from mdmc_sphere.report.panels import Cell
from mdmc_sphere.report.spectra import spectrum_panels
from mdmc_sphere.report.style import house_style
from mdmc_sphere.result import Result
from mdmc_sphere.simulation.simulate import simulate

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "demo.png"
SHOWN = ("030", "100", "217", "353")


def draw(result: Result) -> Figure:
    inputs = input_panels(replace(result, previews={name: result.previews[name] for name in SHOWN}))
    inputs = [
        replace(panel, title=f"{int(name)} GHz") for name, panel in zip(SHOWN, inputs, strict=True)
    ]
    (subject,) = subjects(result, "T", read_truth(result.truth))
    cmb, spectrum = component_panels(result)[0], spectrum_panels(subject)[0]
    places = [(panel, (0.1 + 2.75 * n, 4.05), (2.7, 1.82)) for n, panel in enumerate(inputs)]
    places += [
        (replace(cmb, title="The CMB, separated from nine channels"), (0.1, 0.1), (6.0, 3.45)),
        (
            replace(spectrum, title="Its spectrum, against the truth from CAMB"),
            (6.3, 0.05),
            (4.8, 3.5),
        ),
    ]
    figure = Figure((11.2, 6.2))
    for panel, (left, bottom), (width, height) in places:
        Cell(figure, (left, bottom), (width, height)).fill(panel)
        where = left + width / 2, bottom + height + 0.05
        figure.text(
            *where, panel.title, ha="center", weight="bold", transform=figure.dpi_scale_trans
        )
    return figure


def main() -> None:
    buffer = io.BytesIO()
    with TemporaryDirectory() as folder, house_style():
        result = run(write_simulation(simulate("planck", nside=512, rng=0), Path(folder) / "sky"))
        if not result.converged:
            raise SystemExit(
                f"{result}\n\nThe picture is not drawn from a fit that did not converge."
            )
        draw(result).savefig(buffer, format="png", dpi=90)
    PICTURE.parent.mkdir(exist_ok=True)
    Image.open(buffer).convert("RGB").quantize(256).save(PICTURE, optimize=True)
    print(f"{result}\n\n{PICTURE.name}: {PICTURE.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
