"""The tracker in a loop of your own, as on a real robot: readings in, a belief out."""

import numpy as np

import dynosim

tracker = dynosim.Tracker(start=(0, 0, 0), prior="cvm")
for tick in range(30):
    time = tick / 10
    x, y = 4 - 0.5 * time, -2 + time  # where a passer-by is, seen from a robot that drives at 0.5 m/s
    seen = dynosim.Detections(
        ids=np.array([-1]), ranges=np.array([np.hypot(x, y)]), bearings=np.array([np.arctan2(y, x)])
    )
    belief = tracker.update(dynosim.Observation(time, odometry=dynosim.Command(v=0.5), people=seen))

print("in two seconds they will be at", belief.forecast.means[0, -1].round(1))
