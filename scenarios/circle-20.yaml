version: 1
description: CrowdNav++'s protocol. Twenty ORCA people cross a wide circle, blind to the robot.
time_limit: 50
dt: 0.25
perception: oracle
robot:
  kinematics: holonomic
  start: {x: [-6, 6], y: [-6, 6]}
  goal: {x: [-6, 6], y: [-6, 6]}
  min_trip: 8
  radius: 0.3
  max_speed: 1.0
  visible: false
crowd:
  model: orca
  count: 20
  speed: 1.0
  orca: {margin: 0.16, max_neighbours: 20}  # 0.15, and the 0.01 that CrowdNav adds to every radius
  routes:
    - start: {x: [0, 2], y: [0, 2], ring: 8.4853}
      waypoints:
        - {x: 0, y: 0, opposite: true}
        - {x: [-0.5, 0.5], y: [-0.5, 0.5], ring: 8.4853}
      then: wander
sensors:
  range: 5
planners:
  orca: {margin: 0.16, time_horizon: 5, max_neighbours: 20}  # the published baseline's
