"""Range and speed from the echoes of a link's own frames."""

from afdm_torch.channels.targets import Targets
from afdm_torch.sensing.cfar import CFAREstimator
from afdm_torch.sensing.echoes import cramer_rao, echo
from afdm_torch.sensing.learned import LearnedTargetEstimator
from afdm_torch.sensing.radar import Radar

__all__ = ["CFAREstimator", "LearnedTargetEstimator", "Radar", "Targets", "cramer_rao", "echo"]
