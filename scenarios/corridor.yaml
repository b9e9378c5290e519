version: 1
description: A corridor 4 m wide, with people walking both ways.
time_limit: 40
world:
  walls: [[-10, -2, 10, -2], [-10, 2, 10, 2]]
robot:
  start: [-8, 0, 0]
  goal: [8, 0]
crowd:
  count: 10
  routes:
    - start: {x: [-3, 10], y: [-2, 2]}
      waypoints: [{x: -12, y: [-1.4, 1.4]}]
      then: leave
    - start: {x: [-7, 3], y: [-2, 2]}
      waypoints: [{x: 12, y: [-1.4, 1.4]}]
      then: leave
