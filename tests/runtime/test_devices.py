"""Other devices, and memory. With a GPU, `python tests/check_gpu.py` runs these on it too."""

import contextlib
from functools import partial

import device_calls
import pytest
import second_device
import torch
from torch.utils.data import DataLoader, Subset, TensorDataset
from zoo import QUICK, bounds, data, matern

import gpytorch_rpie as rpie
from gpytorch_rpie.adapter.exact import freezing
from gpytorch_rpie.errors import NotEnoughMemoryError
from gpytorch_rpie.families import system
from gpytorch_rpie.kriging import factor
from gpytorch_rpie.runtime import memory, tensors

X, Y = data(90)
Y = Y + X[:, 0] ** 2 * data(90, seed=4, noise=1.0)[1]
NEW = data(7, seed=1)[0]
HELD = data(30, seed=2)
GROUPS = torch.arange(90) * 2 // 3
pytestmark = pytest.mark.filterwarnings("ignore:(The chains may not|.*predicts much worse)")


@pytest.fixture(
    params=[
        "stand-in",
        pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")),
    ]
)
def elsewhere(request):
    return (
        second_device.elsewhere
        if request.param == "stand-in"
        else partial(contextlib.nullcontext, torch.device("cuda", 0))
    )


def fitted_z(model):
    rpie.fit(model, objective="reml", restarts=1)
    return rpie.loo(model, groups=GROUPS, trend="linear").z


CALLS = {
    "fit and loo": fitted_z,
    "rpie+": lambda model: bounds(rpie.calibrate(model, holdout=HELD), NEW),
    "grouped": lambda model: bounds(rpie.calibrate(model, method=QUICK, groups=GROUPS), NEW),
    "scale": lambda model: bounds(rpie.calibrate(model, method="scale"), NEW),
    "rpie": lambda model: bounds(rpie.calibrate(model, 0.8, method="rpie"), NEW),
    "jackknife+": lambda model: bounds(rpie.calibrate(model, method="jackknife+", groups=GROUPS), NEW),
    "order and update": lambda model: bounds(
        rpie.calibrate(model, method=QUICK, order=0, window=60).update(NEW / 50 + 1, Y[:7]), NEW / 10 + 1
    ),
    "arrival and update": lambda model: bounds(
        rpie.calibrate(model, method=QUICK, order=GROUPS).update(NEW, Y[:7]), NEW
    ),
    "nuts": lambda model: bounds(rpie.sample_posterior(model, num_samples=4, warmup=2, chains=1), NEW),
}


@pytest.mark.parametrize("name", CALLS)
def test_each_call_runs_where_the_model_is(name, elsewhere):
    expected = CALLS[name](matern(X, Y))
    with elsewhere() as device:
        result = CALLS[name](matern(X, Y).to(device))
        assert result.device == device
        result = result.cpu()
    torch.testing.assert_close(result, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", CALLS)
def test_no_call_uses_the_default_device(name):
    expected, model = CALLS[name](matern(X, Y)), matern(X, Y)
    with torch.device("meta"):
        result = CALLS[name](model)
    torch.testing.assert_close(result, expected)


@pytest.mark.filterwarnings("ignore::gpytorch_rpie.errors.RPIEWarning")
@pytest.mark.parametrize("name", device_calls.CALLS)
def test_no_family_makes_a_tensor_on_the_default_device(name):
    with second_device.DefaultElsewhere():
        assert all(result.is_cpu for result in device_calls.CALLS[name](torch.device("cpu")))


def test_models_loaders_and_samples_under_another_default_device(tmp_path):
    def run():
        samples = (rpie.testfunctions.sample_zhou, rpie.testfunctions.sample_morokoff_caflisch)
        x, y = rpie.testfunctions.sample_wing_weight(40)
        rpie.fit(model := rpie.KrigingGP(x[:, :2], y, kernel="powerexp", transform="auto"))
        rows = TensorDataset(x[:, :2] + 1, y)
        for holdout in (DataLoader(rows, 8, shuffle=True), Subset(rows, range(40))):
            rpie.calibrate(model, method="scale", holdout=holdout).save(tmp_path / "saved.pt")
        known = rpie.KrigingGP(torch.stack([X[:, 0], GROUPS % 2], 1), Y, noise=0.1, categorical=[1])
        loaded = rpie.load(tmp_path / "saved.pt")
        return bounds(loaded, x[:, :2]), rpie.loo(known).z, *(sample(3)[1] for sample in samples)

    expected = run()
    with torch.device("meta"):
        results = run()
    torch.testing.assert_close(results, expected)


def test_moving_and_loading(elsewhere, tmp_path):
    calibrated = rpie.calibrate(rpie.KrigingGP(X, Y), method=QUICK)
    expected = bounds(calibrated, NEW)
    with elsewhere() as device:
        calibrated.to(device).save(tmp_path / "model.pt")
        for each in (
            calibrated,
            rpie.load(tmp_path / "model.pt", rpie.KrigingGP(X.to(device), Y.to(device))),
        ):
            assert each.predict(NEW).device == device
            torch.testing.assert_close(bounds(each, NEW.to(device)).cpu(), expected)
        calibrated.cpu()
    torch.testing.assert_close(bounds(calibrated.float(), NEW), expected.float())
    torch.testing.assert_close(bounds(calibrated.double(), NEW), expected)


@pytest.mark.parametrize("n", [80, 240])
@pytest.mark.parametrize(
    ("method", "budget"), [("jackknife+", 120), (QUICK, 200), ("rpie", 450), ("scale", 900)]
)
def test_the_host_waits_a_bounded_number_of_times_and_gets_no_matrix(method, budget, n):
    with second_device.elsewhere() as device:
        model = matern(*data(n)).to(device)
        second_device.transfers.clear()
        rpie.calibrate(model, 0.8, method=method).interval(NEW)
    assert 0 < len(second_device.transfers) <= budget
    assert max(second_device.transfers) < 4000  # the grid of λ has up to 3,700 points, whatever n is


def test_no_operation_that_deterministic_mode_refuses_on_cuda():
    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            name = getattr(function, "__name__", "")
            on_device = args and isinstance(args[0], second_device.Elsewhere)
            if on_device and name in ("median", "kthvalue", "histc", "cumsum"):
                assert name == "cumsum" and not args[0].is_floating_point(), name
            return function(*args, **(kwargs or {}))

    with second_device.elsewhere() as device, Watch():
        for method in ("rpie+", "jackknife+"):
            assert rpie.calibrate(matern(X, Y).to(device), method=method, holdout=data(30, seed=2)).levels
        with pytest.warns(rpie.RPIEWarning, match="gross errors"):
            rpie.calibrate(matern(X, Y.index_fill(0, torch.tensor([5, 50]), -999)).to(device), method="scale")


@pytest.mark.parametrize(
    ("error", "raised"),
    [
        (torch.OutOfMemoryError("CUDA out of memory"), torch.OutOfMemoryError),
        (RuntimeError("DefaultCPUAllocator: can't allocate memory"), NotEnoughMemoryError),
        (RuntimeError("MPS backend out of memory"), NotEnoughMemoryError),
    ],
)
def test_running_out_of_memory_is_not_called_a_fault_of_the_model(error, raised, tmp_path, monkeypatch):
    def fail(*arguments, **options):
        raise error

    class Greedy(torch.nn.Module):
        forward = fail

    class Heavy(torch.nn.Identity):
        __deepcopy__ = fail

    rpie.calibrate(matern(X, Y), method="scale").save(path := tmp_path / "saved.pt")
    for call in (rpie.calibrate, partial(rpie.calibrate, num_neighbors=8), partial(rpie.load, path)):
        for part in (Greedy(), Heavy()):
            with pytest.raises(raised):
                call(matern(X, Y, features=part))
    monkeypatch.setattr(torch, "load", fail)
    with pytest.raises(raised):
        rpie.load(path, matern(X, Y))


@pytest.mark.parametrize("slip", [lambda frozen: frozen.absent, lambda frozen: frozen.targets @ X.mT, divmod])
def test_a_fault_of_ours_is_not_called_a_fault_of_the_model(slip, monkeypatch):
    monkeypatch.setattr(freezing, "check_posterior", slip)
    with pytest.raises((AttributeError, RuntimeError, TypeError)):
        rpie.calibrate(matern(X, Y))


@pytest.mark.parametrize("slip", [lambda x: x.absent, lambda x: x.view(90, 2), lambda x: x @ torch.eye(2)])
def test_a_fault_of_the_forward_is_called_one(slip):
    class Faulty(torch.nn.Module):
        def forward(self, x):
            return slip(x)

    with pytest.raises(rpie.UnsupportedModelError, match="Check that its forward"):
        rpie.calibrate(matern(X, Y, features=Faulty()))


def test_a_cap_on_cuda_memory_counts_and_the_user_can_override(monkeypatch):
    answers = {
        "mem_get_info": (70, 100),
        "memory_allocated": 10,
        "memory_reserved": 15,
        "get_per_process_memory_fraction": 0.5,
    }
    for name, answer in answers.items():
        monkeypatch.setattr(torch.cuda, name, lambda device, answer=answer: answer, raising=False)
    assert memory.free_bytes(torch.device("cuda")) == 40
    monkeypatch.setenv(memory.OVERRIDE, "1e-9")
    with pytest.raises(NotEnoughMemoryError, match=memory.OVERRIDE):
        rpie.loo(matern(X, Y))
    monkeypatch.setenv(memory.OVERRIDE, "inf")
    assert rpie.loo(matern(X, Y)).z.isfinite().all()


@pytest.fixture
def without_float64(monkeypatch):
    route = second_device._route

    def single_precision(func, args, kwargs):
        result = route(func, args, kwargs)
        if isinstance(result, second_device.Elsewhere) and result.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        return result

    monkeypatch.setattr(second_device, "_route", single_precision)


@pytest.mark.usefixtures("without_float64")
@pytest.mark.filterwarnings("ignore:The algebra needs float64")
def test_a_fitted_transform_on_a_device_without_float64():
    def run(model):
        rpie.fit(model)
        assert model.outcome_transform.warp is not None
        return bounds(rpie.calibrate(model, method="scale"), NEW).cpu()

    x, y = X.float(), (2 * Y).exp().float()
    expected = run(rpie.KrigingGP(x, y, transform="auto"))
    with second_device.elsewhere() as device:
        built = rpie.KrigingGP(x.to(device), y.to(device), transform="auto")
        for model in (built, rpie.KrigingGP(x, y, transform="auto").to(device)):
            torch.testing.assert_close(run(model), expected, atol=1e-3, rtol=1e-3)


@pytest.mark.usefixtures("without_float64")
def test_a_device_without_float64_falls_back_with_one_warning():
    expected = bounds(rpie.calibrate(matern(X.float(), Y.float()), method=QUICK), NEW)
    with (
        second_device.elsewhere() as device,
        pytest.warns(rpie.RPIEWarning, match="runs on the CPU") as caught,
    ):
        result = bounds(
            rpie.calibrate(matern(X.float(), Y.float()).to(device), method=QUICK), NEW.float().to(device)
        )
        assert result.device == device and tensors.algebra_device(torch.device("cpu")).type == "cpu"
        torch.testing.assert_close(result.cpu(), expected)
    assert sum(warning.category is rpie.RPIEWarning for warning in caught) == 1


@pytest.mark.parametrize("call", [rpie.loo, rpie.fit, rpie.calibrate, rpie.sample_posterior])
def test_a_problem_too_large_is_refused_before_the_copy(call, monkeypatch):
    monkeypatch.setattr(freezing, "copy_model", None)
    monkeypatch.setattr(memory, "free_bytes", lambda device: 16e9)
    with pytest.raises(
        NotEnoughMemoryError, match=r"100,000 points needs about .* GB.*16 GB are free.*at most"
    ):
        call(matern(*data(100_000)))


@pytest.mark.parametrize(("limit", "usage"), [("Max address space", "VmSize"), ("Max data size", "VmData")])
def test_a_limit_on_the_process_counts(limit, usage, tmp_path):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/status").write_text(f"Name:\tpython\n{usage}:\t 2 kB\n")
    for soft, free in (("5000", 2952), ("unlimited", float("inf"))):
        (tmp_path / "proc/self/limits").write_text(
            f"Limit  Soft  Hard\n{limit}   {soft}   unlimited  bytes\n"
        )
        assert memory.host_free_bytes(tmp_path) == free


def test_a_containers_limit_counts(tmp_path):
    files = {
        "proc/meminfo": "MemTotal: 9000 kB\nMemAvailable: 8000 kB\n",
        "proc/self/cgroup": "0::/job/step\n",
        "sys/fs/cgroup/job/step/memory.max": "max\n",
        "sys/fs/cgroup/job/memory.max": "5000\n",
        "sys/fs/cgroup/job/memory.current": "3000\n",
        "sys/fs/cgroup/job/memory.stat": "anon 1500\nactive_file 1000\ninactive_file 500\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.host_free_bytes(tmp_path) == 3500


@pytest.mark.parametrize("method", ["rpie", "jackknife+", QUICK])
def test_factors_are_kept_only_while_memory_allows(method, monkeypatch):
    roomy = rpie.calibrate(matern(X, Y), 0.8, method=method)
    monkeypatch.setattr(system, "_SMALL_BYTES", 0)
    monkeypatch.setattr(system, "free_bytes", lambda device: 0)
    tight, calls, cholesky = rpie.calibrate(matern(X, Y), 0.8, method=method), [], factor.cholesky
    monkeypatch.setattr(factor, "cholesky", lambda K: calls.append(1) or cholesky(K))
    expected = bounds(roomy, NEW)
    assert not calls
    torch.testing.assert_close(bounds(tight, NEW), expected)
    assert calls
