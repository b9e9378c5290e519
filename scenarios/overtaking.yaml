version: 1
description: The robot comes up behind slow walkers in a hallway 3.6 m wide.
time_limit: 30
world:
  walls: [[-10, -1.8, 10, -1.8], [-10, 1.8, 10, 1.8]]
robot:
  start: [-9, 0, 0]
  goal: [9, 0]
crowd:
  count: 2
  speed: [0.4, 0.8]
  routes:
    - start: {x: [-7, 0], y: [-0.7, 0.7]}
      waypoints: [{x: 12, y: [-0.7, 0.7]}]
      then: leave
