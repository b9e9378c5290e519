"""`python -m benchmarks [NAME...]` runs some benchmarks, or all of them."""

import sys
import warnings
from importlib import import_module

from dynosim import DynosimWarning

NAMES = (
    *("crowds", "routes", "speed", "endurance", "navigation", "planners", "ablation", "priors"),
    *(
        "tracking",
        "mrclam",
        "forecasting",
        "training",
        "flow",
        "flow_planning",
        "matching",
        "scene",
        "drawing",
        "scaling",
    ),
)

if __name__ == "__main__":
    warnings.simplefilter("ignore", DynosimWarning)  # ETH/UCY's frame rate is the one assumed
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"unknown benchmark {min(unknown)}; choose from {', '.join(NAMES)}")
    for name in sys.argv[1:] or NAMES:
        import_module(f"benchmarks.{name}").main()
