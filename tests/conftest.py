import os

import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

# Tests run in parallel processes; more threads in each would only contend.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
