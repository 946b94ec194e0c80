import errno
import json
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

import mdmc_sphere as mdmc
from mdmc_sphere.config.templates import combined_rows, fill, parse_variation
from mdmc_sphere.io.outputs import results
from mdmc_sphere.io.outputs.locks import locked
from mdmc_sphere.io.tables.job_lists import read_rows
from mdmc_sphere.io.tables.writing import make_table, write_table
from mdmc_sphere.pipeline.reporting import update_report

PAGE = SimpleNamespace(html="<title>mdmc_sphere</title> A short report.", omissions=[])
LMAX = {"lmax": [40, 50, 60]}


def save_template(toy, folder, **changes):
    """A configuration with its own copy of one map."""
    config = toy.config(bands={"lmax": "{lmax}", "width": 12}, **changes)
    config["channel"][0]["map"] = "a.fits"
    shutil.copy(toy.folder / "a.fits", folder)
    return toy.save(config, folder)


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture
def template(toy, cache, tmp_path):
    """For tests of the bookkeeping: its jobs share their transforms, and have no law to find."""
    known = [{"name": "cmb", "sed": "cmb"}, {"name": "dust", "mixing": list(toy.dust)}]
    return save_template(toy, tmp_path, component=known, run={"cache": str(cache)})


@pytest.fixture
def short_results(monkeypatch):
    """Storing the fits is the dearest step of a job, and these tests never read them."""
    monkeypatch.setattr(results, "write_tree", lambda path, *_, **__: path.write_text("fits"))


def batch(template, values=LMAX, **options):
    return mdmc.batch(template, template.parent / "out", values=values, **{"workers": 0} | options)


def test_each_row_holds_the_numbers_of_its_own_run(toy, tmp_path):
    template = save_template(toy, tmp_path)
    table = batch(template)
    assert list(table["job"]) == ["lmax-40", "lmax-50", "lmax-60"]
    fit = mdmc.run(toy.config(bands={"lmax": 50, "width": 12})).fits["T"]
    assert table["T_mismatch"][1] == pytest.approx(fit.mismatch, rel=1e-9)
    stored = mdmc.load_result(template.parent / "out" / table["folder"][1]).fits["T"]
    np.testing.assert_allclose(stored.spectrum["cmb"], fit.spectrum["cmb"], rtol=1e-9)
    ell = np.arange(51)
    power = np.average(toy.cl[:51], weights=(2 * ell + 1) * ell * (ell + 1))
    assert table["T_cmb_power"][1] == pytest.approx(power, abs=3 * table["T_cmb_power_error"][1])
    cosmic_variance = power * np.sqrt(2 / np.sum(2 * ell + 1))
    assert table["T_cmb_power_error"][1] == pytest.approx(cosmic_variance, rel=0.2)
    read = Table.read(template.parent / "out" / "jobs.ecsv")
    assert list(read["T_mismatch"]) == list(table["T_mismatch"])
    assert read.meta["format_version"] == 1
    assert not (template.parent / ".mdmc-cache").exists()


@pytest.mark.usefixtures("short_results")
def test_a_row_holds_every_parameter_that_was_fitted(toy, tmp_path):
    config = toy.config(maps={"components": []})
    config["component"][1]["spectrum"] = "power_law"
    config["channel"][0]["name"] = "dust"
    [row] = mdmc.batch(config, tmp_path, workers=0)
    assert row["T_dust_slope"] == pytest.approx(-0.5, abs=4 * row["T_dust_slope_error"])


def test_bad_jobs_are_recorded_and_the_rest_go_on(toy, tmp_path):
    (tmp_path / "cut.fits").write_bytes((toy.folder / "a.fits").read_bytes()[:9000])
    cut = toy.config()
    cut["channel"][0]["map"] = tmp_path / "cut.fits"
    configs = [tmp_path / "=absent.toml", cut, toy.config(colour="red"), toy.config()]
    table = mdmc.batch(configs, tmp_path / "out", workers=0, format="fits")
    assert list(table["status"]) == ["bad input"] * 3 + ["done"]
    assert "cut.fits" in table["message"][1]
    assert "colour" in table["message"][2]
    assert np.isnan(table["T_mismatch"][:3]).all()
    assert Table.read(tmp_path / "out" / "jobs.fits")["job"][0] == "%27=absent"
    assert os.listdir(tmp_path / "out" / "jobs") == ["3"]


@pytest.mark.usefixtures("short_results")
def test_only_what_changed_is_done_again(toy, template):
    out, two = template.parent / "out", {"lmax": [40, 50]}
    first = batch(template, two)
    assert batch(template).meta["reused"] == 2
    os.utime(template.parent / "a.fits")
    template.write_text(template.read_text().replace("[run]", "# a remark\n[run]\nthreads = 3"))
    assert batch(template).meta["reused"] == 3

    (out / "jobs/lmax-40/maps/cmb.fits").unlink()
    assert batch(template).meta["reused"] == 2
    assert (out / "jobs/lmax-40/maps/cmb.fits").is_file()

    before = (template.parent / "a.fits").stat()
    toy.write(template.parent / "a.fits", toy.maps[0] + toy.noise[0])
    os.utime(template.parent / "a.fits", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert (template.parent / "a.fits").stat().st_size == before.st_size
    changed = batch(template, two)
    assert changed.meta["reused"] == 0
    assert changed["T_mismatch"][0] != first["T_mismatch"][0]

    template.write_text(template.read_text().replace('"unbiased"', '"wiener"'))
    assert batch(template, two).meta["reused"] == 0
    mdmc.run(toy.config(), out / "jobs/lmax-40", report=False, overwrite=True)
    assert batch(template, two).meta["reused"] == 1
    assert batch(template, two, overwrite=True).meta["reused"] == 0


def rows(out):
    return Table.read(out / "jobs.ecsv")["job", "status"].as_array().tolist()


@pytest.mark.usefixtures("short_results")
def test_a_subset_keeps_the_other_rows_true(template):
    out = template.parent / "out"
    batch(template, {"lmax": [40, 50, 60, -1]})
    (out / "jobs/lmax-60/alms/cmb.fits").unlink()
    assert list(batch(template, {"lmax": ["50"]})["job"]) == ["lmax-50"]
    statuses = ["done", "done", "pending", "bad input"]
    assert rows(out) == list(
        zip(["lmax-40", "lmax-50", "lmax-60", "lmax--1"], statuses, strict=True)
    )


@pytest.mark.usefixtures("short_results")
def test_a_job_keeps_its_name_and_takes_no_others(toy, tmp_path):
    north, south, out = tmp_path / "a/north", tmp_path / "a/south", tmp_path / "a/out"
    for folder in (north, south):
        folder.mkdir(parents=True)
        toy.save(toy.config(), folder)

    def names(*folders, out=out):
        table = mdmc.batch([each / "sky.toml" for each in folders], out, workers=0)
        return list(table["job"]), table.meta["reused"]

    assert names(north) == (["sky"], 0)
    with pytest.warns(mdmc.DataWarning, match="'south_sky' in place of 'sky'"):
        assert names(south) == (["south_sky"], 0)
    assert names(south, north) == (["south_sky", "sky"], 2)
    assert names(south.rename(tmp_path / "a/east")) == (["south_sky"], 1)
    moved = (tmp_path / "a").rename(tmp_path / "b")
    assert names(moved / "north", out=moved / "out") == (["sky"], 1)
    assert names(moved / "north", out=(moved / "out").rename(tmp_path / "out")) == (["sky"], 1)
    assert rows(tmp_path / "out") == [("sky", "done"), ("south_sky", "done")]


@pytest.mark.usefixtures("short_results")
def test_a_name_that_the_user_gave_another_job_is_refused(template):
    first = batch(template, [{"job": "x", "lmax": 40}])
    second = batch(template, [{"job": "x", "lmax": 50}])
    assert "holds another job of that name" in second["message"][0]
    assert Table.read(template.parent / "out/jobs.ecsv")["T_dof"] == first["T_dof"]
    assert batch(template, [{"job": "x", "lmax": 50}], overwrite=True)["T_dof"] != first["T_dof"]


@given(
    st.lists(
        st.lists(st.sampled_from(["1", "2", "a", "A", "1_2"]), min_size=1, max_size=3).map(
            "/".join
        ),
        min_size=1,
        unique=True,
    )
)
@settings(max_examples=15)
@pytest.mark.filterwarnings("ignore::mdmc_sphere.DataWarning")
def test_any_paths_get_distinct_names(tmp_path_factory, paths):
    folder = tmp_path_factory.mktemp("names")
    names = mdmc.batch([folder / f"{path}.toml" for path in paths], folder / "out")["job"]
    assert len({name.lower() for name in names}) == len(paths)


def test_a_job_with_any_file_damaged_is_done_again(template, monkeypatch):
    monkeypatch.setattr("mdmc_sphere.report.page.build_page", lambda *_: PAGE)
    monkeypatch.setattr("mdmc_sphere.report.page.draw_fits", lambda *_: {})
    job, one = template.parent / "out/jobs/lmax-40", {"lmax": [40]}
    batch(template, one)
    assert batch(template, one, report=True).meta["reused"] == 0
    update_report(job)
    assert batch(template, one).meta["reused"] == 1
    for name in ("maps/cmb.fits", "alms/dust.fits", "result.fits", "summary.json", "report.html"):
        good = (job / name).read_bytes()
        (job / name).write_bytes(good[:-9] + bytes(9 * [7]))
        assert batch(template, one).meta["reused"] == 0
        assert (job / name).read_bytes()[-9:] == good[-9:]


@pytest.mark.usefixtures("short_results")
def test_a_batch_resumes_whichever_hidden_file_a_crash_has_emptied(template):
    out, one = template.parent / "out", {"lmax": [40]}
    batch(template, one)
    hidden = [
        ".files.json",
        ".jobs.json",
        ".records/lmax-40/record.json",
        "jobs/lmax-40/.files.json",
    ]
    for name, reused in zip(hidden, [1, 1, 0, 0], strict=True):
        (out / name).write_bytes(b"")
        assert batch(template, one).meta["reused"] == reused
        assert rows(out) == [("lmax-40", "done")]


def test_a_job_depends_on_the_files_that_a_release_names(data, tmp_path):
    [release] = shutil.copytree(data / "bk15", tmp_path / "bk15").glob("*.dataset")
    config = {
        "fields": "B",
        "spectra": {"file": release, "channels": ["BK15_95"], "bands": [0, 2], "n_modes": [10, 42]},
        "component": [{"name": "cmb", "sed": "cmb"}],
    }

    def power():
        table = mdmc.batch(config, tmp_path / "out", workers=0)
        assert table["status"][0] == "done", table["message"][0]
        return table["B_cmb_power"][0], table.meta["reused"]

    first, _ = power()
    assert power() == (first, 1)
    spectra = np.loadtxt(path := release.with_name("BK15_cl_hat.dat"))
    spectra[:, 1:] *= 2
    path.unlink()
    np.savetxt(path, spectra)
    assert power() == (pytest.approx(2 * first, rel=0.05), 0)


def test_previews_take_no_more_room_than_the_maps(toy, template):
    batch(template, {"lmax": [40]})
    with fits.open(template.parent / "out/jobs/lmax-40/result.fits") as units:
        stored = sum(unit.data.nbytes for unit in units if unit.name.startswith("PREVIEWS"))
    assert 0 < stored <= sum(sky[0].nbytes for sky in toy.maps)


@pytest.mark.usefixtures("short_results")
def test_a_full_disk_leaves_earlier_results_whole(template, monkeypatch):
    out = template.parent / "out"
    batch(template, {"lmax": [40]})
    before = (out / "jobs/lmax-40/maps/cmb.fits").read_bytes()
    template.write_text(template.read_text().replace('"unbiased"', '"wiener"'))

    def full(*args, **kwargs):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(results, "write_tree", full)
        table = batch(template, {"lmax": [40, 50]})
    assert list(table["status"]) == ["failed", "failed"]
    assert "No space left" in (out / "errors/lmax-50.txt").read_text()
    assert (out / "jobs/lmax-40/maps/cmb.fits").read_bytes() == before
    assert not (out / "jobs/lmax-50").exists()
    assert list(batch(template, {"lmax": [40, 50]})["status"]) == ["done", "done"]
    assert json.loads((out / "jobs/lmax-40/summary.json").read_text())["maps"]["filter"] == "wiener"
    assert not os.listdir(out / "errors")


def test_an_interrupt_leaves_a_true_table(template):
    def interrupt(stage, done, total):
        if done == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        batch(template, progress=interrupt)
    table = Table.read(template.parent / "out" / "jobs.ecsv")
    assert list(table["status"]) == ["done", "pending", "pending"]


def test_a_second_batch_on_one_folder_is_refused(template):
    with locked(template.parent / "out"), pytest.raises(mdmc.InputError, match="Another run"):
        batch(template)


def test_a_table_of_the_users_own_is_never_replaced(template):
    write_table(template.parent / "jobs.ecsv", make_table([{"lmax": 40}]))
    with pytest.raises(mdmc.InputError, match="would be replaced"):
        mdmc.batch(template, template.parent, values=template.parent / "jobs.ecsv")


def test_a_table_that_was_edited_is_kept_aside(tmp_path):
    mdmc.batch(tmp_path / "absent.toml", tmp_path)
    (tmp_path / "jobs.ecsv").write_text("with my notes")
    with pytest.warns(mdmc.DataWarning, match="has been edited"):
        mdmc.batch(tmp_path / "absent.toml", tmp_path)
    assert (tmp_path / "jobs-edited-1.ecsv").read_text() == "with my notes"
    assert rows(tmp_path) == [("absent", "bad input")]


@pytest.mark.usefixtures("short_results")
def test_a_threaded_executor_keeps_each_warning_with_its_job(toy, tmp_path):
    template, values = save_template(toy, tmp_path), {"lmax": [40, 90, 50]}
    serial = batch(template, values)
    assert "pixels distort" in serial["message"][1]
    with ThreadPoolExecutor(3) as threads:
        threaded = batch(template, values, executor=threads, workers=None, overwrite=True)
    assert list(threaded["message"]) == list(serial["message"])
    after_shutdown = batch(template, values, executor=threads, overwrite=True)
    assert set(after_shutdown["status"]) == {"failed"}


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"seed": [1]}, "gives it no value"),
        ({"lmax": [40], "seed": [1, 2]}, "is the same for the values"),
        ([{"lmax": 40, "job": "x"}, {"lmax": 50, "job": "X"}], "Two jobs are named"),
        ([{"lmax": 40, "status": 1}], "its own column 'status'"),
        ({"lmax": []}, "no jobs"),
        ([40, 50], "does not name its values"),
    ],
)
def test_values_that_miss_the_template_are_refused_before_any_work(template, values, message):
    with pytest.raises(mdmc.InputError, match=message):
        batch(template, values)
    assert not (template.parent / "out").exists()


def test_jobs_are_named_by_where_their_paths_differ(tmp_path):
    configs = [tmp_path / "north/sky.toml", tmp_path / "south/sky.toml"]
    assert list(mdmc.batch(configs, tmp_path / "out")["job"]) == ["north", "south"]
    configs = [tmp_path / f"{path}.toml" for path in ("1/1", "1/2", "2/1")]
    assert list(mdmc.batch(configs, tmp_path / "out")["job"]) == ["1_1", "1_2", "2_1"]


@pytest.mark.parametrize(
    "text", ["job,n\nx y,030\n", "\ufeffjob;n\r\nx y;030\r\n;\r\n", '# by hand\njob n\n"x y" 030\n']
)
def test_tables_of_values_are_read_as_spreadsheets_and_people_write_them(tmp_path, text):
    (tmp_path / "values.csv").write_text(text, encoding="utf-8")
    assert combined_rows(tmp_path / "values.csv", ["dim=1,auto"]) == [
        {"job": "x y_dim-1", "n": "030", "dim": "1"},
        {"job": "x y_dim-auto", "n": "030", "dim": "auto"},
    ]


@pytest.mark.parametrize("name", ["table.ecsv", "table.fits"])
def test_written_tables_are_read_back_and_hold_no_formula(tmp_path, name):
    write_table(tmp_path / name, make_table([{"job": "=cmd()\nx", "x": -1.5}]))
    [row] = read_rows(tmp_path / name)
    assert row["x"] == -1.5
    assert row["job"].endswith("=cmd() x")
    assert not row["job"].startswith("=")


@pytest.mark.parametrize("text", ["seed", "seed=", "=1", "seed=5..1", "seed=1,,2"])
def test_a_malformed_variation_is_refused(text):
    with pytest.raises(mdmc.InputError, match="not understood"):
        parse_variation(text)


@given(st.integers(0, 10**6), st.text())
def test_a_value_is_put_in_once_and_as_it_is(number, text):
    template = {"a": ["{n}", "x{n:07d}", "/{t}/{n}"]}
    expected = {"a": [number, f"x{number:07d}", f"/{text}/{number}"]}
    assert fill(template, {"n": str(number), "t": text}) == expected
    assert fill(template, {"n": number, "t": text}) == expected


@pytest.mark.usefixtures("short_results")
def test_a_subset_done_anew_keeps_the_other_jobs_logs(template, monkeypatch):
    errors = template.parent / "out/errors"
    with monkeypatch.context() as patch:
        patch.setattr(sys.modules["mdmc_sphere.survey.batch"], "run_quietly", None)
        batch(template)
    batch(template, {"lmax": [40]}, overwrite=True)
    assert sorted(os.listdir(errors)) == ["lmax-50.txt", "lmax-60.txt"]
    batch(template, {"lmax": [50]})
    assert os.listdir(errors) == ["lmax-60.txt"]
