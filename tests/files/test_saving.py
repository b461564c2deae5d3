import copy
import pickle
import subprocess
import sys

import pytest
import torch
from gpytorch import kernels
from zoo import GP, METHODS, QUICK, bounds, data, matern, state

import gpytorch_rpie as rpie
from gpytorch_rpie.errors import FileFormatError

X, Y = data(60)
NEW = data(7, seed=1)[0]


@pytest.fixture
def path(tmp_path):
    rpie.calibrate(matern(X, Y), method=QUICK).save(tmp_path / "model.pt")
    return tmp_path / "model.pt"


@pytest.mark.filterwarnings("ignore:.*predicts much worse")
@pytest.mark.parametrize("method", METHODS)
def test_every_kind_of_copy_gives_the_same_bounds(method, tmp_path):
    calibrated = rpie.calibrate(
        matern(X, Y), 0.8, method=method, groups=torch.arange(60) // 2, holdout=data(30, seed=3)
    )
    expected, blank = bounds(calibrated, NEW), GP(X[:5].float(), Y[:5].float())
    calibrated.save(tmp_path / "model.pt")
    before = state(blank)
    with torch.inference_mode():
        copies = [copy.deepcopy(calibrated), pickle.loads(pickle.dumps(calibrated))]
        copies += [rpie.load(tmp_path / "model.pt", model) for model in (blank, GP(None, None))]
    for each in copies:
        torch.testing.assert_close(bounds(each, NEW), expected)
        assert str(each.report) == str(calibrated.report)
    assert state(blank) == before


def test_a_kriging_model_loads_in_a_new_process_without_its_code(tmp_path):
    x = torch.column_stack([X[:, 0], (3 * X[:, 1]).floor()])
    model = rpie.KrigingGP(x, Y.exp(), categorical=[1], transform="log", trend="linear", noise=0.01)
    calibrated = rpie.calibrate(model, method=QUICK)
    calibrated.save(tmp_path / "model.pt")
    code = "import gpytorch_rpie as rpie; print(rpie.load('model.pt').interval([0.3, 1]).upper.item())"
    printed = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, check=True
    ).stdout
    assert float(printed) == pytest.approx(calibrated.interval([0.3, 1]).upper.item())


def test_a_trend_function_has_to_be_given_again(tmp_path):
    def basis(x):
        return x.square()

    calibrated = rpie.calibrate(matern(X, Y), method=QUICK, trend=basis)
    calibrated.save(tmp_path / "model.pt")
    for wrong in (None, torch.sin):
        with pytest.raises(FileFormatError, match="trend="):
            rpie.load(tmp_path / "model.pt", GP(X, Y), trend=wrong)
    torch.testing.assert_close(
        bounds(rpie.load(tmp_path / "model.pt", GP(X, Y), trend=basis), NEW), bounds(calibrated, NEW)
    )


def test_the_file_is_plain_and_holds_no_square_matrix(tmp_path):
    rpie.calibrate(matern(*data(500)), method=QUICK).save(tmp_path / "model.pt")
    assert torch.load(tmp_path / "model.pt", weights_only=True)["version"] == 4
    assert (tmp_path / "model.pt").stat().st_size < 8 * 500**2 / 10


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    old, calibrated = path.read_bytes(), rpie.load(path, GP(X, Y))

    def full_disk(contents, file):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(torch, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        calibrated.save(path)
    assert path.read_bytes() == old and list(path.parent.iterdir()) == [path]


def test_damaged_foreign_and_newer_files(path):
    whole, contents = path.read_bytes(), torch.load(path)
    spot = whole.index(X.numpy().tobytes()[:16])
    for damaged in (whole[: len(whole) // 2], b"", b"x,y\n1,2\n", whole[:spot] + b"?" + whole[spot + 1 :]):
        path.write_bytes(damaged)
        with pytest.raises(FileFormatError, match="truncated, damaged"):
            rpie.load(path, GP(X, Y))
    for other, message in (({"weights": X}, "not a file of"), ({**contents, "version": 5}, "Upgrade")):
        torch.save(other, path)
        with pytest.raises(FileFormatError, match=message):
            rpie.load(path, GP(X, Y))


@pytest.mark.parametrize(
    "kernel", [kernels.MaternKernel(ard_num_dims=2), kernels.MaternKernel(1.5), kernels.RBFKernel()]
)
def test_another_architecture_is_refused(path, kernel):
    with pytest.raises(FileFormatError, match="another architecture"):
        rpie.load(path, GP(X, Y, kernels.ScaleKernel(kernel)))
    with pytest.raises(ValueError, match="Pass model="):
        rpie.load(path)
