# shim
from dynosim.flow.learner import move_cells  # noqa
