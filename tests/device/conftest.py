import os

import pytest
import torch

if os.environ.get("SIMULATED_DEVICE"):
    from tests.device import simulated


@pytest.fixture
def accelerator():
    """A real one, or the simulated one in the process that ``test_simulated`` starts."""
    if os.environ.get("SIMULATED_DEVICE"):
        return simulated.DEVICE
    if (kind := torch.accelerator.current_accelerator(check_available=True)) is None:
        pytest.skip("no accelerator; test_simulated runs this on a simulated one")
    return torch.device(kind.type, 0)


@pytest.fixture
def transfers():
    if not os.environ.get("SIMULATED_DEVICE"):
        pytest.skip("only the simulated device counts transfers")
    return simulated.transfers
