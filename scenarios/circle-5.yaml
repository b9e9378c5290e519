version: 1
description: CrowdNav's protocol. Five ORCA people cross a 4 m circle, blind to the robot.
time_limit: 25
dt: 0.25
perception: oracle
robot:
  kinematics: holonomic
  start: [0, -4]
  goal: [0, 4]
  radius: 0.3
  max_speed: 1.0
  visible: false
crowd:
  model: orca
  count: 5
  speed: 1.0
  routes:
    - start: {x: [-0.5, 0.5], y: [-0.5, 0.5], ring: 4}
      waypoints: [{x: 0, y: 0, opposite: true}]
sensors:
  range: 100
planners:
  orca: {margin: 0.01, time_horizon: 5}  # the published baseline's
