# shim
from dynosim.training.calibration.replay import ClipReplay as Reenactment  # noqa
from dynosim.training.calibration.replay import ReplaySet as Trial  # noqa
