"""The manual's examples run as they are written, and it leaves nothing public out."""

import re
import shlex
import tomllib
from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import typer
from typer.testing import CliRunner

import mdmc_sphere as mdmc
from mdmc_sphere.cli.main import app
from mdmc_sphere.config.schema import Config, Setup, tables_of

ROOT = Path(__file__).parents[1]
PAGES = sorted([ROOT / "README.md", *(ROOT / "docs").glob("*.md")])
REAL_DATA = {"tutorial": ["sky"], "flat": ["flat"], "planck": ["beams", "bandpasses"]}

pytestmark = pytest.mark.filterwarnings("ignore::mdmc_sphere.DataWarning")


def text_of(name):
    return (ROOT / "docs" / f"{name}.md").read_text("utf-8")


def blocks(text):
    return re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S)


def follow(text):
    """Save each TOML block that opens with a file name, and run the Python and the commands."""
    names = {}
    for language, code in blocks(text):
        if language == "toml" and (name := re.match(r"# (\S+\.toml)\n", code)):
            Path(name[1]).write_text(code, "utf-8")
        elif language == "python":
            exec(code, names)
        elif language == "sh":
            for line in re.findall(r"^mdmc (.*)", code.replace("\\\n", ""), re.M):
                done = CliRunner().invoke(app, shlex.split(line, comments=True))
                assert done.exit_code == 0, f"mdmc {line}\n{done.output}"


@pytest.fixture
def page(request, tmp_path, monkeypatch):
    """A page's text, in a folder that holds the real data it needs."""
    monkeypatch.chdir(tmp_path)
    for folder in REAL_DATA.get(request.param, []):
        for path in (request.getfixturevalue("data") / folder).iterdir():
            Path(path.name).symlink_to(path)
    return text_of(request.param)


@pytest.mark.parametrize(
    "page",
    ["python", "commands", "simulations", "surveys", "fitting", "filters", "report", "bandpowers"],
    indirect=True,
)
def test_examples_run(page):
    assert blocks(page)
    follow(page)


@pytest.mark.parametrize("page", ["tutorial"], indirect=True)
def test_the_tutorial_comes_within_6_5_uk_of_plancks_map(page):
    follow(page)
    kept = hp.read_map("com_mask_cutoff_0.9_nside_128.fits") > 0
    difference = hp.read_map("wmap/maps/cmb.fits") - hp.read_map("map_smica_nside_128.fits")
    assert hp.remove_dipole(np.where(kept, difference, hp.UNSEEN))[kept].std() <= 6.5
    assert "foregrounds" in Path("wmap/report.html").read_text("utf-8")


@pytest.mark.parametrize("page", ["flat"], indirect=True)
def test_herschels_images_give_the_colours_of_dusty_galaxies(page):
    follow(page)
    result = mdmc.load_result("abell")
    law = result.fits["T"].mixing["galaxies"]
    assert 1 == law[0] > law[1] > law[2] > 0.05
    image = mdmc.read_map(next(Path().glob("hspirepsw*"))).values
    trusted = result.trusted.values > 0
    assert np.corrcoef(result.maps["galaxies"].values[trusted], image[trusted])[0, 1] > 0.7


@pytest.mark.parametrize("page", ["planck"], indirect=True)
def test_the_planck_recipe_runs_on_stand_ins(page):
    config = tomllib.loads(blocks(page)[0][1])
    channels = [
        mdmc.Channel(
            table["name"],
            frequency_ghz=(ghz := table["frequency_ghz"]),
            bandpass=mdmc.read_bandpass(table["bandpass"], frequency_ghz=ghz),
            beam=mdmc.read_beam(table["beam"], frequency_ghz=ghz),
            unit="K_CMB" if ghz < 500 else "MJy/sr",
        )
        for table in config["channel"]
    ]
    sky = mdmc.simulate("planck", nside=32, channels=channels, depth=[1e-4] * 7 + [0.05] * 2, rng=0)
    for table in config["channel"]:
        mdmc.write_map(table["map"], sky.maps[table["name"]])
    mdmc.write_map(config["mask"]["map"], replace(sky.mask, unit=None))
    config["bands"]["lmax"], config["maps"]["fwhm_arcmin"] = 64, 400
    result = mdmc.run(config)
    truth, kept = sky.truth.map("cmb", beam=result.beam).values, result.trusted.values > 0
    assert np.corrcoef(result.maps["cmb"].values[kept], truth[kept])[0, 1] > 0.9


@pytest.mark.parametrize("page", ["act"], indirect=True)
def test_the_act_recipe_runs_on_stand_ins(page):
    config = tomllib.loads(blocks(page)[0][1])
    act, *planck = config["channel"]
    strip, options = (
        mdmc.Car.covering(90, lat_deg=(-60, 21)),
        {"nside": 24, "rng": 0},
    )
    space = mdmc.simulate("planck", channels=[table["name"] for table in planck], **options)
    array = mdmc.Channel("act", frequency_ghz=97, unit="uK_CMB", beam=mdmc.Beam.gaussian(2))
    ground = mdmc.simulate(
        "planck", geometry=strip, channels=[array], depth=20, splits=4, **options
    )
    seen = strip.directions()[0] > -0.8
    for path, split in zip(act["splits"], ground.splits("act"), strict=True):
        mdmc.write_map(path, replace(split, values=split.values * seen))
    mdmc.write_map(act["ivar"], mdmc.Map(seen * np.hypot(*strip.directions()[:2]), strip))
    ell = np.arange(200.0)
    np.savetxt(act["beam"], np.transpose([ell, array.beam.transfer(ell)]))
    for table in planck:
        mdmc.write_map(table["map"], space.maps[table["name"]])
    mdmc.write_map(config["mask"]["map"], space.mask)
    config["bands"]["lmax"], act["lmin"], config["maps"]["fwhm_arcmin"] = 40, 15, 480
    result = mdmc.run(config | {"fields": "T"})
    truth, kept = ground.truth.map("cmb", beam=result.beam).values, result.trusted.values > 0
    assert np.corrcoef(result.maps["cmb"].values[kept], truth[kept])[0, 1] > 0.9


def test_the_wmap_polarisation_files_run_to_q_and_u(data, tmp_path):
    paths = [data / "sky" / f"wmap_band_iqumap_r9_7yr_{band}_v4_udgraded32.fits" for band in "VW"]
    mask = data / "sky" / "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"
    common = {"unit": "mK_CMB", "fwhm_arcmin": 0}
    config = {
        "fields": "TEB",
        "mask": {"map": mask, "column": 0},
        "channel": [{"name": path.name, "map": path} | common for path in paths],
        "component": [{"name": "cmb", "sed": "cmb"}],
        "maps": {"filter": "unbiased"},
    }
    mdmc.run(config, tmp_path, report=False)
    found = hp.read_map(tmp_path / "maps" / "cmb.fits", field=None)
    mean = 1e3 * np.mean([hp.read_map(path, field=None) for path in paths], axis=0)
    kept = hp.read_map(mask) > 0
    for plane, expected in zip(found, mean, strict=True):
        assert np.corrcoef(plane[kept], expected[kept])[0, 1] > 0.3


@pytest.mark.parametrize(("schema", "name"), [(Config, "configuration"), (Setup, "commands")])
def test_every_key_is_documented(schema, name):
    text = text_of(name) + text_of("configuration")
    tables = tables_of(schema)
    keys = {key for table in (schema, *tables.values()) for key in table.model_fields}
    assert {key for key in keys - set(tables) if f"`{key}`" not in text} == set()


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_a_page_has_real_keys_and_links(path):
    text = path.read_text("utf-8")
    for raw in (tomllib.loads(code) for language, code in blocks(text) if language == "toml"):
        for section, tables in raw.items():
            schemas = [tables_of(each).get(section) for each in (Config, Setup)]
            known = {key for schema in schemas if schema for key in schema.model_fields}
            if not known:
                assert section in Config.model_fields
                continue
            for table in tables if isinstance(tables, list) else [tables]:
                assert set(table) <= known
    for file, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", text):
        target = path.parent / file if file else path
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in {re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings}


def test_every_public_name_command_and_flag_is_documented():
    assert {name for name in mdmc.__all__ if f"`{name}`" not in text_of("python")} == set()
    text = text_of("commands") + text_of("surveys")
    for name, command in typer.main.get_command(app).commands.items():
        flags = [flag for each in command.params for flag in each.opts if flag.startswith("--")]
        assert [word for word in (f"mdmc {name}", *flags) if word not in text] == []
