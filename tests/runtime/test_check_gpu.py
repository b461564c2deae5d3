"""The command for a machine with a GPU, on the stand-in device."""

import check_gpu
import pytest
import second_device
import torch

# The stand-in is slow. The other calls have a test on it beside their own code.
ONLY_HERE = ("table of counts", "update", "forecast", "order of arrival", "mixture")


@pytest.mark.parametrize("name", ONLY_HERE)
def test_a_call_agrees_with_the_cpu(name):
    assert check_gpu.compare(check_gpu.CALLS[name], second_device.elsewhere)[0] < 1e-9


def test_a_wrong_result_a_wrong_device_and_an_error_each_fail(monkeypatch, capsys):
    calls = {
        "right": lambda device: [torch.arange(3.0).to(device)[[2, 1]]],
        "differs": lambda device: [torch.full((2,), 1.01 if device.type == "cpu" else 1.0).to(device)],
        "not a number": lambda device: [torch.full((2,), torch.nan).to(device)],
        "stays on the CPU": lambda device: [torch.ones(2)],
        "mixes devices": lambda device: [torch.ones(2).to(device) + torch.ones(2)],
    }
    monkeypatch.setattr(check_gpu, "CALLS", calls)
    assert check_gpu.check_calls(second_device.elsewhere) == list(calls)[1:]
    assert capsys.readouterr().out.count("FAILED") == 4


def test_without_a_gpu_it_claims_nothing(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert check_gpu.main([]) == 2 and "nothing was checked" in capsys.readouterr().out
