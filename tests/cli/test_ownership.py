"""No command loses a file of another's or of the user's, in any order and in any one folder."""

import itertools
import os
import shutil
import uuid
from dataclasses import fields, replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import typer
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import mdmc_sphere as mdmc
from mdmc_sphere.cli.main import app
from mdmc_sphere.inference.likelihoods.chains import N_WALKERS, Chains, check_convergence
from mdmc_sphere.io.outputs import folders
from mdmc_sphere.io.outputs.folders import staged_folder
from mdmc_sphere.io.text import write_text
from mdmc_sphere.pipeline import reporting
from mdmc_sphere.result import Separation
from mdmc_sphere.simulation.studies.study import Study, fit_study

# Each writes to OUT. Those that can resume have a twin from another source.
COMMANDS = {
    "init": "init {channels} --out OUT/config.toml",
    "run": "run north/sky.toml --out OUT",
    "report": "report OUT",
    "simulate": "simulate planck --out OUT",
    "demo": "demo --out OUT",
    "apply": "apply result {channels} --out OUT",
    "sets": "apply result --list first.txt --workers 0 --out OUT",
    "other sets": "apply result --list second.txt --workers 0 --out OUT",
    "cross-spectra": "cross-spectra result result --out OUT/jobs.ecsv",
    "batch": "batch north/sky.toml --workers 0 --out OUT",
    "other batch": "batch south/sky.toml --workers 0 --format fits --out OUT",
    "montecarlo": "montecarlo result --draws 2 --workers 0 --out OUT",
    "other study": "montecarlo result --draws 2 --maps --workers 0 --out OUT",
    "sample": "sample result --max-steps 1 --out OUT",
    "other sample": "sample result --max-steps 1 --seed 1 --out OUT",
    "export": "export result --out OUT/summary.json",
}
WRITERS = [
    *(f"io.outputs.{module}.write_tree" for module in ("results", "applied", "truth")),
    *("io.outputs.results.write_map", "io.outputs.results.write_alm"),
    *("pipeline.simulated.files.write_map", "pipeline.likelihoods.export.write_sacc"),
]
PROGRAM = typer.main.get_command(app)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def outputs(folder):
    return {
        path: held
        for path, held in contents(folder).items()
        if not any(part.startswith(".") for part in path.parts)
    }


def write_something_new(path, *_, **__):
    """So that a file which is replaced always differs."""
    write_text(path, uuid.uuid4().hex)


def finished(folder):
    if not (folder / "result.fits").exists():
        raise mdmc.InputError("no run")
    return True


@pytest.fixture(scope="module")
def do(toy, tmp_path_factory):
    """Runs a command. The numbers are made once, since only their writing matters here."""
    home = tmp_path_factory.mktemp("owners")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(home)
        channels = " ".join(str(toy.folder / f"{name}.fits") for name in toy.names)
        config = toy.config(component=[{"name": "cmb", "sed": "cmb"}], bands={"edges": [2, 9, 20]})
        for name in ("north", "south"):
            Path(name).mkdir()
            toy.save(config, Path(name))
        shutil.copytree(toy.folder, "copies")
        Path("first.txt").write_text(f"sky: {channels}")
        Path("second.txt").write_text("sky: copies/{channel}.fits")
        with pytest.warns(mdmc.DataWarning):
            result = mdmc.run(config, "result", report=False)
        skies = [mdmc.read_map(path) for path in channels.split()]
        sky = mdmc.simulate(nside=8, channels=["100", "143"], templates={"cmb": None}, rng=0)
        sky.settings["component"] = config["component"]
        maps = {field.name: getattr(result, field.name) for field in fields(Separation)}
        zeros = mdmc.apply(result, [replace(each, values=0 * each.values) for each in skies])
        draw = fit_study(result.fits, result.models).draw(0)
        page = SimpleNamespace(html="<title>mdmc_sphere</title>", omissions=[])
        posterior = mdmc.sample(result, profile=True, report=False)
        steps = np.random.default_rng(0).normal(size=(50, N_WALKERS, len(posterior.parameters)))
        chains = Chains(steps, steps[..., 0])
        stand_ins = {
            "pipeline.likelihoods.sampling.load_result": result,
            "pipeline.likelihoods.sampling.MarginalPosterior": None,
            "pipeline.likelihoods.sampling.extend": chains,
            "pipeline.likelihoods.sampling.check_convergence": check_convergence(chains),
            "pipeline.likelihoods.sampling.of_chains": posterior,
            "pipeline.likelihoods.export.load_result": result,
            "report.posterior.posterior_panels": [],
            "report.panels.tile": SimpleNamespace(savefig=write_something_new),
            "pipeline.run.plan_run": "a plan",
            "pipeline.run.solve": result,
            "simulation.simulate.simulate": sky,
            "pipeline.simulated.demo.simulate": sky,
            "pipeline.reporting.describe_scores": "",
            "report.page.build_page": page,
            "survey.apply.conformed_sources": [],
            "survey.apply.output_geometry": None,
            "survey.apply.separate_sources": Separation(**maps),
            "survey.apply.load_result": result,
            "survey.montecarlo.load_result": result,
            "survey.cross_spectra.cross_spectra": mdmc.cross_spectra(result, zeros),
        }
        for target, value in stand_ins.items():
            patch.setattr(f"mdmc_sphere.{target}", lambda *_, value=value, **__: value)
        for writer in WRITERS:
            patch.setattr(f"mdmc_sphere.{writer}", write_something_new)
        patch.setattr(reporting, "load_result", lambda out: finished(out) and result)
        patch.setattr(Study, "draw", lambda _, index, **__: replace(draw, index=index))
        patch.setattr("typer.testing._get_command", lambda _: PROGRAM)

        def run(name, out, *flags):
            words = COMMANDS[name].format(channels=channels).replace("OUT", str(out)).split()
            done = CliRunner().invoke(app, [*words, *flags])
            assert done.exit_code in (0, 2), done.output
            return done.exit_code

        @cache
        def made(name):
            out = Path(name.replace(" ", "-") + "-made")
            if name == "report":
                run("run", out, "--no-report")
            assert run(name, out) == 0
            return out

        run.made = made
        yield run


@pytest.fixture
def out(do):
    yield Path("out")
    shutil.rmtree("out", ignore_errors=True)


def test_every_command_is_tried():
    assert {line.split()[0] for line in COMMANDS.values()} == set(PROGRAM.commands)


@pytest.mark.parametrize("first", COMMANDS)
def test_no_second_command_loses_a_file(do, out, first):
    for second in COMMANDS:
        shutil.rmtree(out, ignore_errors=True)
        shutil.copytree(do.made(first), out)
        before = outputs(out)
        do(second, out)
        after = outputs(out)
        lost = {path.name for path in before if before[path] != after.get(path)}
        if first.endswith(("batch", "sets")) or (first == second and "draws" in COMMANDS[first]):
            lost -= {"jobs.ecsv", "jobs.fits", "montecarlo.ecsv"}  # it is brought up to date
            assert any(path.stem in ("jobs", "montecarlo") for path in after)
        if first == second and "sample" in first:
            lost -= {"corner.png"}  # drawn again, of the same chains
        assert not lost, second


@pytest.mark.parametrize("name", COMMANDS)
def test_a_users_file_is_safe_under_any_name(do, out, name):
    made = do.made(name)
    names = {path.relative_to(made) for path in outputs(made)}
    names = {path.parent: path for path in sorted(names)}.values()  # one from each folder
    others = [".staging/notes", ".lock", ".files.json", ".jobs.json", "errors/sky.txt", "maps"]
    for mine in [*names, *others, "report.html"]:
        shutil.rmtree(out, ignore_errors=True)
        (out / mine).parent.mkdir(parents=True)
        (out / mine).write_text("the user's own")
        do(name, out)
        assert (out / mine).read_text() == "the user's own", mine


def test_overwrite_takes_a_clashing_output_whole_and_nothing_else(do, out):
    for name in ("simulate", "montecarlo"):
        do(name, out)
    before = outputs(out)
    do("run", out)
    assert do("apply", out, "--overwrite") == 0
    assert {path.name for path in outputs(out).keys() - before.keys()} == {
        *("applied.fits", "summary.json", "cmb.fits")
    }
    assert before.items() <= outputs(out).items()


def test_a_report_goes_with_its_result_and_spares_the_users(do, out):
    do("run", out, "--no-report")
    (out / "report.html").write_text("mine")
    assert do("report", out) == 2
    assert do("report", out, "--overwrite") == 0
    do("run", out, "--no-report", "--overwrite")
    assert not (out / "report.html").exists()


def test_sampling_resumes_in_the_folder_of_its_result(do):
    words = ["sample", "result", "--max-steps", "1", "--out", "result"]
    assert [CliRunner().invoke(app, words).exit_code for _ in range(2)] == [0, 0]


@pytest.mark.parametrize(
    "words",
    [
        "cross-spectra result result --out result/maps/cmb.fits",
        "export result --out result/result.fits",
        "simulate planck --setup out/config.toml --out out",
        "apply result --list out/jobs.ecsv --out out",
    ],
)
def test_overwrite_never_takes_an_input(do, out, words):
    out.mkdir()
    (out / "config.toml").write_text("# no changes to the preset")
    shutil.copy("first.txt", out / "jobs.ecsv")
    before = outputs("result") | outputs(out)
    assert "is also an input" in CliRunner().invoke(app, [*words.split(), "--overwrite"]).output
    assert outputs("result") | outputs(out) == before


NAMES = st.sets(st.sampled_from(["a", "b", "maps/a", "maps/b"]), min_size=1)
STEPS = st.tuples(st.sampled_from(["user", "one", "two"]), NAMES, st.booleans(), st.integers(0, 9))


@given(st.lists(STEPS, max_size=6))
def test_the_rule_holds_whenever_a_writer_is_killed(tmp_path_factory, steps):
    folder, move = tmp_path_factory.mktemp("steps"), os.replace
    unfinished = set()
    for number, (writer, names, overwrite, moves) in enumerate(steps):
        before, count = contents(folder), itertools.count()

        def fill(target, names=names, text=f"{writer} {number}"):
            for name in names:
                (target / name).parent.mkdir(exist_ok=True)
                (target / name).write_text(text)

        def mortal(source, target, count=count, moves=moves):
            if next(count) == moves:
                raise KeyboardInterrupt
            move(source, target)

        if writer == "user":
            names = {f"{name}.txt" if number else name for name in names}
            fill(folder, names)
            continue
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(folders.os, "replace", mortal)
            try:
                with staged_folder(folder, writer, overwrite=overwrite) as staging:
                    fill(staging)
            except KeyboardInterrupt:
                unfinished |= {writer} if moves else set()
            except mdmc.InputError:
                assert not overwrite
        after = contents(folder)
        for path, held in before.items():
            if not path.name.startswith(".") and after.get(path) != held:
                assert path.suffix != ".txt"
                assert overwrite or writer in unfinished
