"""The manual's examples run and give what it says, and it leaves nothing public out."""

import ast
import re
import runpy
import tomllib
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import typer
from astropy.table import Table

import mdmc_sphere as mdmc
from mdmc_sphere.cli.main import app
from mdmc_sphere.config.schema import Config, Setup, tables_of

ROOT = Path(__file__).parents[1]
PAGES = sorted(
    [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    + [path for folder in ("mdmc_sphere", "scripts") for path in (ROOT / folder).rglob("*.md")]
)
EXAMPLES = runpy.run_path(str(ROOT / "scripts" / "draw_manual_pictures.py"))
blocks, link_data = EXAMPLES["blocks"], EXAMPLES["link_data"]

pytestmark = pytest.mark.filterwarnings("ignore::mdmc_sphere.DataWarning")


def text_of(name):
    return (ROOT / "docs" / f"{name}.md").read_text("utf-8")


def follow(text, cheaper=None):
    """Run a page, with a few of its words replaced so that it is quick. Returns its variables."""
    for written, quick in (cheaper or {}).items():
        assert text.count(written) == 1, written
        text = text.replace(written, quick)
    return EXAMPLES["follow"](text)[0]


@pytest.fixture
def page(request, tmp_path, monkeypatch):
    """A page's text, in a folder that holds the real data it needs."""
    monkeypatch.chdir(tmp_path)
    if request.param in EXAMPLES["REAL_DATA"]:
        link_data(request.param, request.getfixturevalue("data"))
    return text_of(request.param)


@pytest.mark.parametrize("page", ["maps"], indirect=True)
def test_the_maps_match_plancks_cmb_and_the_true_sz(page):
    follow(page, {"--out wmap": "--out wmap --no-report"})
    kept = hp.read_map("com_mask_cutoff_0.9_nside_128.fits") > 0
    difference = hp.read_map("wmap/maps/cmb.fits") - hp.read_map("map_smica_nside_128.fits")
    assert hp.remove_dipole(np.where(kept, difference, hp.UNSEEN))[kept].std() <= 6.5
    assert Path("wmap/maps/foregrounds.fits").exists()

    result = mdmc.load_result("sz")
    truth = mdmc.read_truth("patch/truth").map("tsz", beam=result.beam).values.ravel()
    slope = np.polyfit(truth, result.maps["tsz"].values.ravel(), 1)[0]
    assert slope == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("page", ["spectra"], indirect=True)
def test_the_spectra_match_the_theory(page):
    cheaper = {
        "--nside 256": "--nside 32",
        "lmax = 400": "lmax = 48",
        "--out spectra": "--out spectra --no-report",
    }
    found = follow(page, cheaper)
    assert np.abs((found["ee"] - found["theory"]) / found["error"]).max() < 4
    assert found["covariance"].shape == (3 * len(found["te"]),) * 2


@pytest.mark.parametrize("page", ["tensor-ratio"], indirect=True)
def test_r_comes_from_maps_and_from_bk15(page):
    cheaper = {
        "--out ground\n": "--out ground --nside 32\n",
        "--out ground-result": "--out ground-result --no-report",
        "--out bk15": "--out bk15 --no-report",
        "sample bk15": "sample bk15 --profile",
    }
    follow(page, cheaper)
    written = tomllib.loads(Path("ground/config.toml").read_text("utf-8"))["component"]
    given = [{key: value for key, value in each.items() if value} for each in written]
    assert given == tomllib.loads(blocks(page)[0][1])["component"]
    fit = mdmc.load_result("ground-result").fits["B"]
    assert abs(fit.parameter_value["cmb.r"] - 0.01) < 3 * fit.parameter_error["cmb.r"]
    assert 0.068 < mdmc.load_posterior("bk15/profile").parameters["cmb.r"].upper_95 < 0.082
    bk15 = mdmc.load_result("bk15")
    assert 4.1 < bk15.fits["B"].parameter_value["dust.amplitude"] < 4.7
    assert 0.068 < mdmc.sample(bk15, samples=500).parameters["cmb.r"].upper_95 < 0.082


@pytest.mark.parametrize("page", ["surveys"], indirect=True)
def test_the_surveys_jobs_are_done(page):
    follow(page, {"--draws 200": "--draws 3"})
    for folder, n_jobs in {"every": 2, "grid": 4}.items():
        assert list(Table.read(f"{folder}/jobs.ecsv")["status"]) == ["done"] * n_jobs
    assert "cmb" in Table.read("study/montecarlo.ecsv")["component"]


@pytest.mark.parametrize(
    ("page", "written"),
    [("python", "cmb.fits"), ("simulations", "mine/maps/150.fits")],
    indirect=["page"],
)
def test_a_short_example_writes_its_map(page, written):
    follow(page)
    assert mdmc.read_map(written).values.std() > 0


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


@pytest.mark.parametrize(("schema", "name"), [(Config, "tensor-ratio"), (Setup, "simulations")])
def test_every_key_is_documented(schema, name):
    text = text_of(name) + text_of("configuration") + text_of("inputs")
    tables = tables_of(schema)
    keys = {key for table in (schema, *tables.values()) for key in table.model_fields}
    assert {key for key in keys - set(tables) if f"`{key}`" not in text} == set()


@pytest.mark.parametrize("path", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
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


def test_the_scripts_that_the_pages_name_exist():
    text = "".join(path.read_text("utf-8") for path in PAGES)
    named = set(re.findall(r"(?:`|python )(?:scripts/)?(?:validation/)?([\w/]+\.py)\b", text))
    present = [path.as_posix() for path in ROOT.glob("[mst]*/**/*.py")]
    assert len(named) > 10
    assert {name for name in named if not any(p.endswith(f"/{name}") for p in present)} == set()


def test_every_command_and_flag_is_documented():
    text = text_of("commands") + text_of("surveys") + text_of("simulations")
    for name, command in typer.main.get_command(app).commands.items():
        flags = [flag for each in command.params for flag in each.opts if flag.startswith("--")]
        assert [word for word in (f"mdmc {name}", *flags) if word not in text] == []


def test_every_public_name_has_a_docstring_for_the_api_reference():
    undocumented = {name for name in mdmc.__all__ if not getattr(mdmc, name).__doc__}
    assert undocumented == set()


def _texts(node):
    return {each.value for each in ast.walk(node) if isinstance(each, ast.Constant)}


def _coded_warnings(tree):
    """The code and severities of each `warn` and `Notice`, and of each row of a table of checks."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("warn", "Notice"):
            order = ["code", "text"] if node.func.id == "warn" else ["text", "code", "severity"]
            given = dict(zip(order, node.args, strict=False))
            given |= {each.arg: each.value for each in node.keywords}
            code, severity = given.get("code"), given.get("severity", ast.Constant("advice"))
        elif isinstance(node, ast.Tuple) and len(node.elts) == 3:
            _, code, severity = node.elts
        else:
            continue
        severities = _texts(severity) & {"advice", "wrong"}
        if isinstance(code, ast.Constant) and severities:
            yield code.value, severities


def test_every_warning_code_is_listed_with_its_severity():
    in_source, listed = defaultdict(set, {mdmc.DataWarning("").code: {"advice"}}), {}
    for path in (ROOT / "mdmc_sphere").rglob("*.py"):
        source = path.read_text("utf-8")
        if re.search(r"warn\(|Notice\(", source):
            for code, severities in _coded_warnings(ast.parse(source)):
                in_source[code] |= severities
    for codes, severities in re.findall(r"^\| (`.*?) \| (.*?) \|", text_of("warnings"), re.M):
        listed |= {key: set(severities.split(", ")) for key in re.findall(r"`(\w+)`", codes)}
    assert listed == dict(in_source)
