"""What every family's `Output.joint` must satisfy."""

import torch

from gpytorch_rpie.prediction.points import read_bare_points


def whole_covariance(family, x):
    """The covariance of observations at `x` for all outputs, point after point, without known noise."""
    points, t = read_bare_points(family, x)[0], len(family.outputs)
    m = len(points[0].noise)
    whole, first = torch.zeros(m, t, m, t, dtype=torch.float64), 0
    while first < t:
        width = family.outputs[first].joint_outputs
        latent, noise = family.outputs[first].joint(points[first], m)
        block = slice(first, first + width)
        whole[:, block, :, block] = (latent[0] + torch.block_diag(*noise)).view(m, width, m, width)
        first += width
    return whole.view(m * t, m * t)


def check_joint(family, x):
    """For six points `x`: the diagonal is that of `predict`, sets are separate, and gradients are right."""
    points = read_bare_points(family, x)[0]
    each = [output.predict(new).sd.square() for output, new in zip(family.outputs, points, strict=True)]
    torch.testing.assert_close(whole_covariance(family, x).diagonal(), torch.stack(each, 1).flatten())
    output, new = family.outputs[0], points[0]
    second = output.joint(new.take(slice(3, 6)), 3)
    torch.testing.assert_close(output.joint(new, 3).latent[1], second.latent[0])
    if isinstance(x, torch.Tensor) and output.task_column is None:
        assert torch.autograd.gradcheck(
            lambda x: output.joint(read_bare_points(family, x)[0][0], 3).latent,
            x.clone().requires_grad_(),
            fast_mode=True,
        )
