"""The robot's mind in a loop of your own, as on a real robot: readings in, a command out."""

import numpy as np

import dynosim

scenario = {"robot": {"radius": 0.3, "max_speed": 1.0}, "sensors": {"ids": False}, "planners": {"safety": True}}
mind = dynosim.load_mind(scenario, start=(0, 0, 0))
mind.set_goal((6, 0))

# These stand in for your robot, and for someone who walks straight at it.
position, heading, command, arrived = 0j, 0.0, dynosim.Command(), False
person, closest, time = 7 + 0.1j, np.inf, 0.0
rng = np.random.default_rng(0)

while not arrived and time < 20:
    seen = (person - position) * np.exp(-1j * heading)
    people = dynosim.Detections(ids=np.array([-1]), ranges=np.array([abs(seen)]), bearings=np.array([np.angle(seen)]))

    decision = mind.step(dynosim.Observation(time, odometry=command, people=people))
    command, arrived = decision.plan.command, decision.arrived  # decision.belief and decision.route say why

    dt = rng.uniform(0.08, 0.14)  # real clocks are uneven
    position += command.v * dt * np.exp(1j * (heading + command.omega * dt / 2))
    heading += command.omega * dt
    person -= 1.0 * dt
    closest, time = min(closest, abs(person - position)), time + dt

print(f"arrived after {time:.1f} s, and kept {closest - 0.6:.2f} m from the walker")
