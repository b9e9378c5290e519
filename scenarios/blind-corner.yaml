version: 1
description: People come round a corner that hides them until they are close.
time_limit: 40
world:
  walls: [[-8, -1.5, 1.5, -1.5], [1.5, -1.5, 1.5, 8]]
  polygons:
    - [[-8, 1.5], [-1.5, 1.5], [-1.5, 8], [-8, 8]]
robot:
  start: [-7, 0, 0]
  goal: [0, 7]
crowd:
  count: 2
  routes:
    - start: {x: [-1.5, 1.5], y: [3, 8]}
      waypoints: [{x: [-0.5, 0.7], y: [-0.7, 0.5]}, {x: -9, y: [-0.9, 0.9]}]
      then: leave
