"""Files and import paths of earlier releases. The files were written once; never write them again."""

import json
import pickle
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pandas
import pytest
import released_models
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from zoo import GP, bounds, data

import gpytorch_rpie as rpie
from gpytorch_rpie.botorch import CalibratedModel
from gpytorch_rpie.lightning import load_calibrated

SAVED = Path(__file__).parents[1] / "saved"
FIRST = SAVED / "version_1"
EXPECTED = json.loads((FIRST / "bounds.json").read_text())
X, Y = data(9)
# These hold other libraries' objects, which older versions of those libraries need not read.
as_written = pytest.mark.skipif(version("gpytorch").startswith("1.14"), reason="written by a newer GPyTorch")


def assert_gives(predictor, name):
    expected = torch.tensor(EXPECTED[name], dtype=torch.float64)
    torch.testing.assert_close(bounds(predictor, EXPECTED["x"], 0.8), expected, atol=1e-8, rtol=1e-8)


def words_of(report):
    """Its words and figures, with the short heading that one column had in the earlier releases."""
    return str(report).replace("lengthscale × (λ)", "λ").split()


def figures_of(report):
    """Its numbers. The sentences around them may be reworded."""
    return re.findall(r"-?\d[\d.,]*\d|\d", str(report))


def architecture(name):
    if name == "botorch":
        return SingleTaskGP(X, torch.stack([Y, -Y], 1), input_transform=Normalize(2))
    return None if name == "frame" else GP(X, Y)


@pytest.mark.parametrize("name", ["calibrated", "jackknife", "bayesian"])
def test_kriging_models_of_version_1(name):
    expected = json.loads((SAVED / "version_1.json").read_text())
    predictor = rpie.load(SAVED / f"version_1_{name}.pt")
    torch.testing.assert_close(
        bounds(predictor, expected["x"]), torch.tensor(expected[name], dtype=torch.float64)
    )


@pytest.mark.parametrize("name", sorted(path.stem for path in FIRST.glob("*.pt")))
def test_files_of_version_1_give_their_bounds_and_save_again(name, tmp_path):
    predictor = rpie.load(FIRST / f"{name}.pt", architecture(name))
    assert_gives(predictor, name)
    predictor.save(tmp_path / "again.pt")
    assert_gives(rpie.load(tmp_path / "again.pt", architecture(name)), name)
    assert name != "plus" or words_of(predictor.report) == EXPECTED["report"].split()


def test_a_frame_of_version_1_keeps_its_columns():
    frame = pandas.DataFrame(EXPECTED["x"], columns=["a", "b"])
    predictor = rpie.load(FIRST / "frame.pt")
    assert predictor.predict(frame).equal(predictor.predict(EXPECTED["x"]))
    with pytest.raises(ValueError, match="'b'"):
        predictor.predict(frame.rename(columns={"b": "c"}))


@as_written
@pytest.mark.parametrize("name", ["plus", "jackknife", "botorch", "frame", "bayesian"])
def test_pickled_predictors_of_version_1(name):
    predictor = pickle.loads((FIRST / f"{name}.pickle").read_bytes())
    assert_gives(predictor, name)
    assert_gives(pickle.loads(pickle.dumps(predictor)), name)


@as_written
def test_other_pickled_objects_of_version_1():
    *methods, report, interval, left_out, model = pickle.loads((FIRST / "objects.pickle").read_bytes())
    assert methods == [rpie.RPIEPlus(search=False), rpie.RPIE(0.02), rpie.Scale(), rpie.JackknifePlus()]
    assert words_of(report) == EXPECTED["report"].split() and interval.lower.tolist() == EXPECTED["plus"][0]
    torch.testing.assert_close(rpie.loo(model).z, left_out.z)


@pytest.mark.parametrize("name", ["pending", "calibrated"])
def test_checkpoints_of_version_1(name):
    assert_gives(load_calibrated(FIRST / f"{name}.ckpt"), name)


SECOND = SAVED / "version_2"
EXPECTED_2 = json.loads((SECOND / "expected.json").read_text())
# Some of the new points lie beyond the rows, so that the files' safeguards are checked too.
beyond_the_rows = pytest.mark.filterwarnings("ignore:.*lie outside")


def assert_gives_as_version_2_did(predictor, name):
    x, expected = released_models.new_points(name), EXPECTED_2[name]
    for found, key in ((bounds(predictor, x, 0.8), "bounds"), (predictor.predict(x), "predict")):
        torch.testing.assert_close(found, found.new_tensor(expected[key]), atol=1e-7, rtol=1e-7)
    assert "report" not in expected or words_of(predictor.report) == expected["report"].split()


@as_written
@beyond_the_rows
@pytest.mark.parametrize("name", released_models.MODELS)
def test_files_of_version_2_give_their_bounds_and_save_again(name, tmp_path):
    model, likelihood = released_models.MODELS[name](), released_models.LIKELIHOODS.get(name, lambda: None)()
    predictor = rpie.load(SECOND / f"{name}.pt", model, likelihood=likelihood)
    assert_gives_as_version_2_did(predictor, name)
    predictor.save(tmp_path / "again.pt")
    assert_gives_as_version_2_did(rpie.load(tmp_path / "again.pt", model, likelihood=likelihood), name)


@as_written
@beyond_the_rows
@pytest.mark.parametrize("name", sorted({path.stem for path in SECOND.glob("*.pickle")} - {"objects"}))
def test_pickled_predictors_of_version_2(name):
    assert_gives_as_version_2_did(pickle.loads((SECOND / f"{name}.pickle").read_bytes()), name)


@as_written
def test_other_pickled_objects_of_version_2():
    *methods, report, level, interval, left_out, model = pickle.loads(
        (SECOND / "objects.pickle").read_bytes()
    )
    plus = [rpie.RPIEPlus(warp=False), rpie.RPIEPlus(free_nugget=False)]
    assert methods == [*plus, rpie.RPIE(0.02), rpie.Scale(), rpie.JackknifePlus()]
    assert (
        words_of(report) == EXPECTED_2["frame"]["report"].split()
        and level.multiplier == report[0.9].multiplier
    )
    assert interval.lower.tolist() == EXPECTED_2["frame"]["bounds"][0]
    torch.testing.assert_close(rpie.loo(model).z, left_out.z)
    assert model.eval()(released_models.NEW_FRAME).mean.isfinite().all()


@beyond_the_rows
def test_a_state_dict_of_version_2():
    predictor = rpie.calibrate(released_models.plain(), method="jackknife+")
    predictor.load_state_dict(torch.load(SECOND / "plus.state", weights_only=True))
    assert_gives_as_version_2_did(predictor, "plus")


@beyond_the_rows
def test_a_calibrated_checkpoint_of_version_2():
    assert_gives_as_version_2_did(load_calibrated(SECOND / "calibrated.ckpt"), "calibrated")


@beyond_the_rows
def test_a_pending_checkpoint_of_version_2_is_calibrated_with_its_weights_and_settings():
    predictor = load_calibrated(SECOND / "pending.ckpt")
    mean = predictor.predict(released_models.NEW)
    torch.testing.assert_close(mean, mean.new_tensor(EXPECTED_2["pending"]["predict"]))
    assert predictor.coverages == [0.8] and predictor.quantile([9.0, 9.0], 0.1) > -50


THIRD = SAVED / "version_3"
EXPECTED_3 = {
    name: value
    for file in ("expected.json", "expected_of_pickles.json")
    for name, value in json.loads((THIRD / file).read_text()).items()
}


def assert_is_as_in_version_3(found, name):
    found = torch.stack([torch.as_tensor(part) for part in found])
    torch.testing.assert_close(found, found.new_tensor(EXPECTED_3[name]), atol=1e-6, rtol=1e-6)


def assert_gives_as_version_3_did(predictor, name):
    x = released_models.new_points(name)
    assert_is_as_in_version_3(bounds(predictor, x, 0.8), name)
    if name == "days":
        assert_is_as_in_version_3(bounds(predictor.update(x[:2], [0.5, 1.0]), x[2:], 0.8), "days, updated")


def file_of_version_3(name):
    likelihood = released_models.LIKELIHOODS.get(name, lambda: None)()
    return rpie.load(THIRD / f"{name}.pt", released_models.MODELS_3[name](), likelihood=likelihood)


def pickle_of_version_3(name):
    return pickle.loads((THIRD / f"{name}.pickle").read_bytes())


@as_written
@beyond_the_rows
@pytest.mark.parametrize("read", [file_of_version_3, pickle_of_version_3])
@pytest.mark.parametrize("name", released_models.MODELS_3)
def test_files_and_pickles_of_version_3_give_their_bounds_and_go_on_learning(name, read):
    predictor = read(name)
    assert_gives_as_version_3_did(predictor, name)
    assert figures_of(predictor.report) == figures_of(EXPECTED_3[f"{name}, report"])


@as_written
@beyond_the_rows
def test_a_pickled_box_and_pickled_neighbours_of_version_3():
    assert_is_as_in_version_3(bounds(pickle_of_version_3("box"), released_models.NEW.round()), "box")
    assert_gives_as_version_3_did(pickle_of_version_3("cleaned_neighbours"), "cleaned_neighbours")


@beyond_the_rows
@pytest.mark.filterwarnings("ignore:.*gross errors")
@pytest.mark.parametrize("name", ["days", "neighbours", "cleaned"])
def test_state_dicts_of_version_3(name):
    predictor = rpie.calibrate(released_models.MODELS_3[name](), method="scale")
    predictor.load_state_dict(torch.load(THIRD / f"{name}.state", weights_only=True))
    assert_gives_as_version_3_did(predictor, name)


@beyond_the_rows
@pytest.mark.filterwarnings("ignore:.*gross errors")
@pytest.mark.parametrize("name", ["days", "neighbours", "cleaned"])
def test_checkpoints_of_version_3(name):
    x = released_models.new_points(name)
    calibrated, pending = (
        load_calibrated(THIRD / f"{name}_{kind}.ckpt") for kind in ("calibrated", "pending")
    )
    assert_is_as_in_version_3(bounds(calibrated, x), f"{name}_calibrated")
    assert_is_as_in_version_3(pending.predict(x), f"{name}_pending")
    assert pending.coverages == [0.8] and bool(pending.report.backtests) == (name == "days")


@as_written
@beyond_the_rows
def test_pickled_regressors_of_version_3():
    arrays = released_models.NEW.numpy()
    for name, x in (("regressor", released_models.NEW_FRAME[["a", "site"]]), ("regressor_of_arrays", arrays)):
        assert_is_as_in_version_3(pickle_of_version_3(name).predict_interval(x), name)
    assert_is_as_in_version_3(
        pickle_of_version_3("regressor_of_few_rows").predict(arrays), "regressor_of_few_rows"
    )


@as_written
@beyond_the_rows
def test_a_botorch_model_of_version_3():
    restored = CalibratedModel(rpie.calibrate(released_models.plain(), method="scale"))
    restored.load_state_dict(torch.load(THIRD / "botorch_model.state", weights_only=True))
    for model in (restored, pickle_of_version_3("botorch_model")):
        assert_gives_as_version_3_did(model.calibrated, "cleaned")
        assert model.posterior(released_models.NEW).mean.isfinite().all()


@as_written
def test_other_pickled_objects_of_version_3():
    method, *reports, result, coverage, left_out, model, callback = pickle_of_version_3("objects")
    assert method == rpie.RPIEPlus(outliers=False) and str(coverage) == EXPECTED_3["coverage"]
    for report, name in zip(reports, ["days", "cleaned", "updated"], strict=True):
        assert figures_of(report) == figures_of(EXPECTED_3[f"{name}, report"])
    torch.testing.assert_close(rpie.loo(model).z, left_out.z)
    assert result.converged and callback.calibrated is None


FOURTH = SAVED / "version_4"
EXPECTED_4 = json.loads((FOURTH / "expected.json").read_text())


def assert_gives_as_version_4_did(predictor, name):
    found = released_models.results_4(predictor, name)
    torch.testing.assert_close(found, found.new_tensor(EXPECTED_4[name]), atol=1e-6, rtol=1e-6)
    assert figures_of(predictor.report) == figures_of(EXPECTED_4[f"{name}, report"])


@as_written
@pytest.mark.filterwarnings("ignore::gpytorch_rpie.errors.RPIEWarning")
@pytest.mark.parametrize("name", released_models.MODELS_4)
def test_files_and_pickles_of_version_4(name):
    likelihood = released_models.LIKELIHOODS.get(name, lambda: None)()
    predictor = rpie.load(FOURTH / f"{name}.pt", released_models.MODELS_4[name](), likelihood=likelihood)
    assert_gives_as_version_4_did(predictor, name)
    assert_gives_as_version_4_did(pickle.loads((FOURTH / f"{name}.pickle").read_bytes()), name)


@as_written
@pytest.mark.filterwarnings("ignore::gpytorch_rpie.errors.RPIEWarning")
def test_a_state_checkpoints_and_other_pickles_of_version_4():
    predictor = rpie.calibrate(released_models.MODELS_4["gaps"](), method="scale")
    predictor.load_state_dict(torch.load(FOURTH / "gaps.state", weights_only=True))
    assert_gives_as_version_4_did(predictor, "gaps")
    assert_gives_as_version_4_did(load_calibrated(FOURTH / "calibrated.ckpt"), "gaps")
    assert len(load_calibrated(FOURTH / "pending.ckpt").report.strata) == len(predictor.report.strata) > 4
    method, check, regressor, model = pickle.loads((FOURTH / "objects.pickle").read_bytes())
    assert method == rpie.RPIEPlus(pooling=False, autoregression=False)
    assert figures_of(check) == figures_of(EXPECTED_4["check"])
    assert regressor.predict(released_models.GAPS[:9]) == pytest.approx(EXPECTED_4["regressor"])
    assert_gives_as_version_4_did(model.calibrated, "limit")


def test_the_released_import_paths_work_in_a_new_process():
    paths = """calibration.rpie_plus.RPIEPlus calibration.api.calibrate calibration.rpie.RPIE
    calibration.rpie_plus.Scale calibration.jackknife.JackknifePlus prediction.base.Predictor
    calibration.predictor.CalibratedGP calibration.report.Report calibration.report.LevelReport leave_out.loo
    leave_out.LeftOut models.kriging_gp.KrigingGP models.fitting.fit models.fitting.FitResult
    bayes.sampling.sample_posterior bayes.predictor.BayesianGP loading.load lightning.callback.RPIECallback
    lightning.checkpoints.load_calibrated calibration.plus.method.RPIEPlus calibration.plus.method.Scale
    calibration.published.method.RPIE calibration.conformal.jackknife.JackknifePlus
    prediction.calibrated.CalibratedGP prediction.report.Report prediction.report.LevelReport
    prediction.report.StratumReport adapter.layout.Layout calibration.calibrator.Calibrator
    calibration.calibrator.Solution calibration.calibrator.describe_level calibration.api.METHODS
    families.base.Family families.base.Output families.base.Prediction families.base.Correctable
    families.base.Resampleable families.base.Rescalable families.base.Refittable kriging.groups.Residuals
    kriging.groups.Groups kriging.variant.Variant estimation.correction.Correction adapter.outcome.Units
    prediction.band.Band prediction.band.Curve prediction.band.FixedBand prediction.band.Bounds
    prediction.levels.normal_quantile prediction.summary.Summary prediction.summary.LevelSummary
    runtime.records.Record"""
    lines = []
    for path in paths.split():
        module, name = f"gpytorch_rpie.{path}".rsplit(".", 1)
        lines += [f"import {module}", f"from {module} import {name}", f"assert {module}.{name} is {name}"]
    subprocess.run([sys.executable, "-c", "\n".join(lines)], check=True)
