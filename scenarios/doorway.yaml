version: 1
description: Two rooms joined by a door 1.4 m wide, which people use from both sides.
time_limit: 60
world:
  walls: [[-7, -4, 7, -4], [7, -4, 7, 4], [7, 4, -7, 4], [-7, 4, -7, -4]]
  polygons:
    - [[-0.1, -4], [0.1, -4], [0.1, -0.7], [-0.1, -0.7]]
    - [[-0.1, 0.7], [0.1, 0.7], [0.1, 4], [-0.1, 4]]
robot:
  start: {x: -5.5, y: [-2.5, 2.5], heading: 0}
  goal: {x: 5.5, y: [-2.5, 2.5]}
crowd:
  count: 6
  routes:
    - start: {x: [1, 7], y: [-4, 4]}
      waypoints: [{x: -6.3, y: [-3.3, 3.3]}]
      then: leave
    - start: {x: [-7, -1], y: [-4, 4]}
      waypoints: [{x: 6.3, y: [-3.3, 3.3]}]
      then: leave
