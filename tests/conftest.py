import pytest
import torch
from hypothesis import settings
from ranks import Ranks

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)


@pytest.fixture(scope="session")
def ranks():
    pool = Ranks()
    yield pool
    pool.close()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
