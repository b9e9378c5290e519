# shim
from dynosim.evaluation.episode_metrics import to_belief_frame as as_believed  # noqa
