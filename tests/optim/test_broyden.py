import numpy as np
import torch

from torchfront.optim.broyden import Broyden


def test_updates_keep_the_secant_equation_and_solve_a_stiff_quadratic():
    n = 12
    turn = torch.linalg.qr(torch.randn(n, n, dtype=torch.float64))[0]
    hessian = turn * torch.logspace(0, 3, n, dtype=torch.float64) @ turn.T
    x, base = torch.ones(1, 1, n, dtype=torch.float64), None
    for _ in range(2):
        dense = Broyden(base, x, rounds=n // 2 + 1)
        dense.begin(torch.full_like(x, 1e-3))
        direction = dense.apply(x @ hessian)
        for turns in range(n // 2 + 1):
            step = -direction * (x @ hessian @ direction.mT) / (direction @ hessian @ direction.mT)
            x = x + step
            dense.push(turns, step, step @ hessian, None, None)
            direction = dense.apply(x @ hessian)
            (base,) = dense.tensors(turns)
            torch.testing.assert_close(step @ hessian @ base, step, rtol=1e-6, atol=1e-9)
            torch.testing.assert_close(x @ hessian @ base, direction, rtol=1e-6, atol=1e-9)
            assert torch.linalg.eigvalsh(base).min() > 0
    assert x.norm() < 1e-6  # With exact line searches, any Broyden update ends in n steps.
    dense.forget(np.ones(1, dtype=bool))
    assert torch.cosine_similarity(dense.apply(step), step, dim=2) > 1 - 1e-12
