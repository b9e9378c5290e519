version: 1
description: The robot travels along a street, with one stream of people and beside an opposite one.
time_limit: 40
world:
  walls: [[-12, -3.5, 12, -3.5], [-12, 3.5, 12, 3.5]]
robot:
  start: [-9, -1.5, 0]
  goal: [9, 1]
crowd:
  count: 16
  routes:
    - start: {x: [-12, 8], y: [-3.5, 0]}
      waypoints: [{x: 13, y: [-3, -0.3]}]
      then: leave
    - start: {x: [-6, 12], y: [0, 3.5]}
      waypoints: [{x: -13, y: [0.3, 3]}]
      then: leave
  sources:
    - {start: {x: -12, y: [-3, -0.3]}, waypoints: [{x: 13, y: [-3, -0.3]}], rate: 0.4}
    - {start: {x: 12, y: [0.3, 3]}, waypoints: [{x: -13, y: [0.3, 3]}], rate: 0.4}
