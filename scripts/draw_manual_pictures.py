"""Follow the manual's worked examples as they are written, and draw docs/images from their results.

    python scripts/draw_manual_pictures.py WORK_FOLDER [PAGE...]

The real data are in the folder that MDMC_DATA names. A page whose results are already in the work
folder is only drawn again.
"""

import argparse
import contextlib
import io
import os
import re
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure
from PIL import Image
from typer.testing import CliRunner

import mdmc_sphere as mdmc
from mdmc_sphere.cli.main import app
from mdmc_sphere.report.field_view import subjects
from mdmc_sphere.report.maps import component_panels, input_panels
from mdmc_sphere.report.nulls import te_panels
from mdmc_sphere.report.panels import Cell, tile
from mdmc_sphere.report.spectra import spectrum_panels
from mdmc_sphere.report.style import FAINT, MUTED, SIGNED, house_style

DOCS = Path(__file__).resolve().parents[1] / "docs"
REAL_DATA = {
    "maps": ["sky"],
    "tensor-ratio": ["bk15"],
    "flat": ["flat"],
    "planck": ["beams", "bandpasses"],
}
BLUE, ORANGE = "#0072b2", "#d55e00"


def blocks(text):
    """The language and the code of each fenced block."""
    return re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S)


def link_data(page, data):
    """Put the real data that a page asks for in the current folder."""
    for folder in REAL_DATA.get(page, []):
        for path in (data / folder).iterdir():
            Path(path.name).symlink_to(path)


def follow(text):
    """Save each TOML block that opens with a file name, and run the Python and the commands.

    Returns the Python's variables, and what the commands printed.
    """
    names, printed = {}, ""
    for language, code in blocks(text):
        if language == "toml" and (name := re.match(r"# (\S+\.toml)\n", code)):
            Path(name[1]).write_text(code, "utf-8")
        elif language == "python":
            exec(code, names)
        elif language == "sh":
            for line in re.findall(r"^mdmc (.*)", code.replace("\\\n", ""), re.M):
                done = CliRunner().invoke(app, shlex.split(line, comments=True))
                printed += f"$ mdmc {line}\n{done.output}\n"
                if done.exit_code:
                    raise RuntimeError(printed) from done.exception
    return names, printed


def demo():
    result, shown = mdmc.load_result("mdmc-demo"), ("030", "100", "217", "353")
    inputs = input_panels(replace(result, previews={name: result.previews[name] for name in shown}))
    (subject,) = subjects(result, "T", mdmc.read_truth(result.truth))
    places = [
        (panel, f"{int(name)} GHz", (0.1 + 2.75 * n, 4.05), (2.7, 1.82))
        for n, (name, panel) in enumerate(zip(shown, inputs, strict=True))
    ]
    places += [
        (component_panels(result)[0], "The CMB, from nine channels", (0.1, 0.1), (6.0, 3.45)),
        (spectrum_panels(subject)[0], "Its spectrum, against the truth", (6.3, 0.05), (4.8, 3.5)),
    ]
    figure = Figure((11.2, 6.2))
    for panel, title, (left, bottom), (width, height) in places:
        Cell(figure, (left, bottom), (width, height)).fill(panel)
        where = left + width / 2, bottom + height + 0.05
        figure.text(*where, title, ha="center", weight="bold", transform=figure.dpi_scale_trans)
    return figure


def wmap():
    return mdmc.plot.maps(mdmc.load_result("wmap"))


def sz():
    result = mdmc.load_result("sz")
    truth = mdmc.read_truth("patch/truth").map("tsz", beam=result.beam).values
    images = {
        "143 GHz": (mdmc.read_map("patch/maps/143.fits").values, "µK_RJ", 250),
        "Separated SZ": (1e6 * result.maps["tsz"].values, "y / 10⁻⁶", 15),
        "True SZ": (1e6 * (truth - truth.mean()), "y / 10⁻⁶", 15),
    }
    figure = Figure((9.6, 2.9), layout="constrained")
    for axes, (title, (values, unit, top)) in zip(
        figure.subplots(1, 3), images.items(), strict=True
    ):
        shown = axes.imshow(values, cmap=SIGNED, vmin=-top, vmax=top, origin="lower")
        axes.set_title(title)
        axes.set_axis_off()
        figure.colorbar(shown, label=unit)
    return figure


def spectra():
    result = mdmc.load_result("spectra")
    fields = subjects(result, None, mdmc.read_truth(result.truth))
    tt, ee, bb = (spectrum_panels(each)[0] for each in fields)
    panels = {"TT": tt, "TE": te_panels(result, fields)[0], "EE": ee, "BB": bb}
    return tile([replace(panel, title=title) for title, panel in panels.items()], columns=2)


def ladder():
    rungs = mdmc.load_result("ground-result").fits["B"].ladder
    figure = Figure((7, 2.6), layout="constrained")
    axes, names = figure.subplots(), [rung.model for rung in rungs]
    axes.axvline(0.01, color=ORANGE, label="input")
    errors = [rung.error for rung in rungs]
    axes.errorbar([rung.r for rung in rungs], names, xerr=errors, fmt="o", color=BLUE)
    axes.set(xlabel="r")
    axes.invert_yaxis()
    figure.legend(loc="outside upper right")
    return figure


def bk15():
    posterior = mdmc.load_posterior("bk15/posterior")
    chains, names = posterior.chains.settled().values, list(posterior.parameters)
    labels = {
        "cmb.r": "r",
        "dust.amplitude": "dust at 353 GHz, µK²",
        "synchrotron.amplitude": "synchrotron at 23 GHz, µK²",
    }
    figure = Figure((8.4, 2.4), layout="constrained")
    for axes, (name, label) in zip(figure.subplots(1, 3), labels.items(), strict=True):
        axes.hist(chains[..., names.index(name)].ravel(), 25, color=BLUE)
        axes.set(xlabel=label, yticks=[])
        axes.locator_params(axis="x", nbins=5)
    first = figure.axes[0]
    first.axvline(posterior.parameters["cmb.r"].upper_95, color=ORANGE, label="95% limit")
    first.legend()
    return figure


def study():
    table = Table.read("study/montecarlo.ecsv")
    rows = table[(table["quantity"] == "spectrum") & (table["component"] == "cmb")]
    draws = table.meta["used"]
    panels = {
        "bias_over_scatter": ("bias / scatter", 0, 1 / np.sqrt(draws)),
        "scatter_over_predicted": ("scatter / predicted error", 1, 1 / np.sqrt(2 * draws)),
    }
    figure = Figure((8, 2.4), layout="constrained")
    for axes, (column, (label, ideal, chance)) in zip(
        figure.subplots(1, 2), panels.items(), strict=True
    ):
        axes.axhspan(ideal - 2 * chance, ideal + 2 * chance, color=FAINT, label="chance, at 95%")
        axes.axhline(ideal, color=MUTED)
        axes.plot(rows["band"], rows[column], "o", color=BLUE)
        axes.set(xlabel="band", ylabel=label, ylim=(ideal - 6 * chance, ideal + 6 * chance))
    axes.legend()
    return figure


PICTURES = {
    "index": {"demo": demo},
    "maps": {"maps_wmap": wmap, "maps_sz": sz},
    "spectra": {"spectra": spectra},
    "tensor-ratio": {"r_ladder": ladder, "r_bk15": bk15},
    "surveys": {"survey_study": study},
}


def save(draw, path):
    buffer = io.BytesIO()
    with house_style():
        draw().savefig(buffer, format="png", dpi=90)
    Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
        path, optimize=True
    )
    print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("pages", nargs="*", help=f"of {', '.join(PICTURES)}; by default all")
    arguments = parser.parse_args()
    data = Path(os.environ.get("MDMC_DATA", "../shared/data")).resolve()
    for page in arguments.pages or PICTURES:
        folder = arguments.work / page
        is_new = not folder.exists()
        folder.mkdir(parents=True, exist_ok=True)
        with contextlib.chdir(folder):
            if is_new:
                link_data(page, data)
                print(follow((DOCS / f"{page}.md").read_text("utf-8"))[1])
            for name, draw in PICTURES[page].items():
                save(draw, DOCS / "images" / f"{name}.png")


if __name__ == "__main__":
    main()
