version: 1
description: Two hallways 3.6 m wide cross, and people come from the three other arms.
time_limit: 40
world:
  polygons:
    - [[1.8, 1.8], [8, 1.8], [8, 8], [1.8, 8]]
    - [[-8, 1.8], [-1.8, 1.8], [-1.8, 8], [-8, 8]]
    - [[-8, -8], [-1.8, -8], [-1.8, -1.8], [-8, -1.8]]
    - [[1.8, -8], [8, -8], [8, -1.8], [1.8, -1.8]]
robot:
  start: [-7, 0, 0]
  goal: [7, 0]
crowd:
  count: 6
  routes:
    - start: {x: [-1.8, 1.8], y: [2, 8]}
      waypoints: [{x: [-1.2, 1.2], y: -9}]
      then: leave
    - start: {x: [-1.8, 1.8], y: [-8, -2]}
      waypoints: [{x: [-1.2, 1.2], y: 9}]
      then: leave
    - start: {x: [2, 8], y: [-1.8, 1.8]}
      waypoints: [{x: -9, y: [-1.2, 1.2]}]
      then: leave
