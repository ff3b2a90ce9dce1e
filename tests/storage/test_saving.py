"""Saving and loading, now and from earlier releases."""

import copy
import datetime
import decimal
import gzip
import io
import json
import pickle
import pickletools
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from inference_cases import ANIMALS, CASES, NEW, at_edge, every_model, records
from make_saved_fits import FITS, answers
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import tagloss
import tagloss.formula.api as tlf
from tagloss._storage.persistence import _ADDED
from tagloss._storage.plain import decode, encode

PAIRS = CASES["conditional"]
SAVED = sorted((Path(__file__).parents[1] / "saved_fits").glob("format*/*.pickle"))
SAVED_BOOTSTRAPS = sorted(Path(__file__).parents[1].glob("saved_fits/plain/0.3.0-*/bootstrap-*.gz"))
# These hold a script's own curves and function as bytecode, which only one Python can read.
PYTHON = f"py{sys.version_info.major}{sys.version_info.minor}"
SAVED += sorted((Path(__file__).parents[1] / "saved_fits" / "own-code").glob(f"*-{PYTHON}.pickle"))


def saved(fit, **options):
    file = io.BytesIO()
    fit.save(file, **options)
    return file.getvalue()


def reloaded(fit, **options):
    return tagloss.load(io.BytesIO(saved(fit, **options)))


def state_of(data):
    """Read a file as any program could, with no class or function but the entry point."""

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            assert (module, name) == ("tagloss", "_restore")
            return dict

    return Reader(io.BytesIO(data)).load()


def test_there_are_saved_fits_from_both_versions_of_pandas():
    folders = {f"format{number}-pandas{major}" for number in FITS for major in (2, 3)}
    assert folders <= {path.parent.name for path in SAVED}


@pytest.mark.parametrize("number", _ADDED)
def test_every_key_that_a_format_added_is_in_a_saved_fit(number):
    files = [path.read_bytes() for path in SAVED if path.parent.name.startswith(f"format{number}")]
    # A bootstrap has no save(), so its files are among the plain pickles.
    files += [gzip.decompress(path.read_bytes()) for path in SAVED_BOOTSTRAPS if number == 3]
    texts = {x for data in files for _, x, _ in pickletools.genops(data) if isinstance(x, str)}
    assert _ADDED[number] <= texts


@pytest.mark.filterwarnings("ignore:On a boundary these limits need the records")
@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_fits_saved_by_earlier_releases_give_the_answers_they_gave(path):
    fit, expected = tagloss.load(path), json.loads(path.with_suffix(".json").read_text())
    if path.stem.startswith("taggers") and path.parent.name.startswith("format2"):
        # A corrected result: 0.2.0 averaged over groups after it had conditioned on a recapture.
        corrected = [[0.615699, 0.270972, 0.113329], [0.202802, 0.623412, 0.173786]]
        expected["answers"]["predict"] = corrected
    for name, found in answers(fit, expected["released"]).items():
        assert_allclose(found, expected["answers"][name], rtol=1e-3, atol=1e-7, err_msg=name)
    assert type(fit.model).__name__ in fit.summary().as_text()


@every_model
@pytest.mark.parametrize("remove_data", [False, True])
def test_a_file_holds_plain_types_and_no_private_names(case, remove_data):
    data = saved(case.fit, remove_data=remove_data)
    assert state_of(data)["format"] == 1
    texts = {value for _, value, _ in pickletools.genops(data) if isinstance(value, str)}
    assert {text for text in texts if text.startswith("_") or "._" in text} == {"_restore"}
    assert "object" not in texts


@every_model
def test_a_loaded_fit_does_all_that_the_fit_did(case):
    fit, loaded = case.fit, reloaded(case.fit)
    assert type(loaded.model) is type(fit.model)
    assert loaded.summary().as_text() == fit.summary().as_text()
    for call in (
        lambda x: x.predict(),
        lambda x: x.predict(NEW),
        lambda x: x.simulate(1),
        lambda x: x.gof().table,
        lambda x: x.resid_pearson.to_frame(),
        lambda x: x.model.fit(cov_type="cluster", cov_kwds={"groups": "tagger"}).cov_params(),
    ):
        pd.testing.assert_frame_equal(call(loaded), call(fit))
    assert loaded.compare_lr_test(case.model("1").fit())[2] == 2


@pytest.mark.slow
def test_a_new_process_predicts_from_formulas_with_the_callers_own_code(tmp_path):
    class Slowing(tagloss.Curve):
        def log_retention(self, time, shed):
            return -np.log1p(shed * time)

    typical = 100  # noqa: F841 (the formula uses it)

    def relative(length, base):
        return np.log(length / base)

    data, new = ANIMALS.assign(length=ANIMALS.index % 50 + 80), NEW.assign(length=[90, 120])
    fits = {name: case.fit for name, case in CASES.items()}
    formula = "shed ~ center(relative(length, typical)) + bs(length, df=3, degree=1)"
    fits["own"] = tlf.conditional(formula, data, curve=Slowing()).fit()
    for name, fit in fits.items():
        fit.save(tmp_path / f"{name}.pickle")
    # Even the base class of the caller's curve is not stored by its private module.
    assert b"tagloss._" not in (tmp_path / "own.pickle").read_bytes()
    script = (
        "import json, pathlib, sys, tagloss\n"
        f"new = {new.to_dict('list')}\n"
        "paths = pathlib.Path(sys.argv[1]).glob('*.pickle')\n"
        "print(json.dumps({p.stem: tagloss.load(p).predict(new).values.tolist() for p in paths}))"
    )
    home = Path(tagloss.__file__).parent.parent
    command = [sys.executable, "-W", "error", "-c", script, str(tmp_path)]
    found = json.loads(subprocess.run(command, cwd=home, check=True, capture_output=True).stdout)
    for name, fit in fits.items():
        assert_allclose(found[name], fit.predict(new), rtol=1e-9)


def test_a_file_may_hold_any_basis():
    # A later release may scale its coefficients otherwise, and must still read this one's files.
    fit = at_edge(CASES["hazard"].model(data=ANIMALS.query("site != 'west' or recaptured == 'AA'")))
    whole = state_of(saved(fit))
    state, turn = decode(whole["state"]), np.eye(len(fit.params))
    turn[:4, :4] = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    state["structure"]["basis"] = state["structure"]["basis"] @ turn.T
    state["starts"] = [turn @ start for start in state["starts"]]
    part = state["fit"]
    part.update({key: turn @ part[key] for key in ("point", "interior", "flat")})
    part.update({key: turn @ part[key] @ turn.T for key in ("covariance", "inverse_information")})
    loaded = tagloss._restore({**whole, "state": encode(state)})
    assert_allclose(loaded.bse, fit.bse)
    pd.testing.assert_frame_equal(loaded.retention(2), fit.retention(2), rtol=1e-4)


@every_model
def test_remove_data(case):
    fit = case.model().fit()
    small = saved(fit, remove_data=True)
    assert b"T17" in saved(fit)
    assert b"T17" not in small
    assert len(fit.resid)
    text = fit.summary().as_text()
    fit.remove_data()
    for bare in (fit, tagloss.load(io.BytesIO(small))):
        assert bare.endog is bare.model.endog is bare.model.freq_weights is None
        assert bare.summary().as_text() == text
        assert f"{bare.params.iloc[0]:.4f}" in summary_col([bare]).as_text()
        pd.testing.assert_frame_equal(bare.predict(NEW), case.fit.predict(NEW))
        pd.testing.assert_frame_equal(bare.retention(2), case.fit.retention(2, method="wald"))
        for call in (bare.gof, bare.simulate, bare.predict, bare.bootstrap):
            with pytest.raises(tagloss.TagLossError, match="remove_data"):
                call()


def test_a_boundary_without_its_records_has_no_false_band():
    fit = at_edge(tlf.conditional("", records(("AA", "AA", 1, 20))))
    bare = reloaded(fit, remove_data=True)
    assert bare.rates().equals(fit.rates())
    with pytest.warns(tagloss.ApproximationWarning, match="records, which were removed"):
        row = bare.retention(1).iloc[0]
    assert row["estimate"] == 1
    assert np.isnan([row["se"], row["lower"]]).all()


def test_columns_of_any_usual_type_are_stored_plainly():
    size = len(ANIMALS)
    days = pd.date_range("2001-01-01", periods=size)
    data = ANIMALS.assign(
        band=pd.cut(ANIMALS.index % 30, 3),
        day=days,
        date=days.date,
        month=days.to_period("M"),
        wait=days - days[0],
        hour=datetime.time(12),
        price=decimal.Decimal("1.10"),
        age=pd.array([None, *range(1, size)], dtype="Int64"),
    ).set_index(["tagger", ANIMALS.index], drop=False)
    fit = tlf.conditional("shed ~ band", data).fit()
    assert b"object" not in saved(fit)
    loaded = reloaded(fit)
    assert loaded.simulate(1).astype(str).equals(fit.simulate(1).astype(str))
    pd.testing.assert_frame_equal(loaded.predict(data[:4]), fit.predict(data[:4]))
    assert loaded.resid.index.equals(fit.resid.index)


def test_a_function_that_changed_since_saving_is_not_silent(monkeypatch):
    helpers = types.ModuleType("study_helpers")
    helpers.score = lambda site: 1.0 * (site == "west")
    monkeypatch.setitem(sys.modules, "study_helpers", helpers)
    data = saved(tlf.conditional("shed ~ helpers.score(site)", ANIMALS).fit())
    helpers.score = lambda site: 3.0 * (site == "north")
    with pytest.warns(tagloss.ApproximationWarning, match="changed"):
        tagloss.load(io.BytesIO(data))


def test_a_pickle_that_names_a_module_which_has_moved():
    for module, name in (("curves", "Curve"), ("families", "Piecewise")):
        data = f"ctagloss._engine.{module}\n{name}\n.".encode()
        assert decode(("object", name, data)) is getattr(tagloss, name)


def test_pickle_copy_and_statsmodels_load(tmp_path):
    PAIRS.fit.save(tmp_path / "fit.pickle")
    twins = [sm.load(tmp_path / "fit.pickle"), copy.deepcopy(PAIRS.fit)]
    for twin in [*twins, pickle.loads(pickle.dumps(PAIRS.fit.model)).fit()]:
        pd.testing.assert_series_equal(twin.bse, PAIRS.fit.bse)


def test_files_that_cannot_be_read_say_why():
    data = saved(PAIRS.fit)
    for other in (b"", b"released,recaptured\n", data[:500], pickle.dumps([1])):
        with pytest.raises(tagloss.TagLossError, match="not a complete fit"):
            tagloss.load(io.BytesIO(other))
    with pytest.raises(tagloss.TagLossError, match="Upgrade tagloss"):
        tagloss._restore({**state_of(data), "format": 99})
