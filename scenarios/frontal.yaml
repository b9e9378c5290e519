version: 1
description: One person walks straight at the robot in a hallway 3 m wide.
time_limit: 30
world:
  walls: [[-8, -1.5, 8, -1.5], [-8, 1.5, 8, 1.5]]
robot:
  start: [-6, 0, 0]
  goal: [6, 0]
crowd:
  count: 1
  routes:
    - start: {x: [1, 7], y: [-0.4, 0.4]}
      waypoints: [{x: -9, y: [-0.4, 0.4]}]
      then: leave
