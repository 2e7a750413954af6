"""Channel models. A scenario names one of these as its `channel`."""

from afdm_torch.channels.profiles import FixedPaths, GridPaths, Jakes, Profile, RandomPaths

__all__ = ["FixedPaths", "GridPaths", "Jakes", "Profile", "RandomPaths"]
