version: 1
description: Groups of two to four stroll across a square, and stop now and then to talk.
time_limit: 40
world:
  landmarks: [[-6, 5], [-6, -5], [6, 5], [6, -5]]
robot:
  start: {x: -7, y: [-2, 2], heading: 0}
  goal: {x: 7, y: [-2, 2]}
crowd:
  count: 15
  speed: [0.7, 1.2]
  min_trip: 5
  routes:
    - start: {x: [-4, 5], y: [-4, 4]}
      waypoints: [{x: [-5, 5], y: [-5, 5], wait: [1, 6]}]
      then: wander
      group_size: [2, 4]
