version: 1
description: The robot crosses two opposite streams of people at a right angle.
time_limit: 40
world:
  landmarks: [[-5, 4], [-5, -4], [5, 4], [5, -4]]
robot:
  start: [-6, 0, 0]
  goal: [6, 0]
crowd:
  count: 18
  routes:
    - start: {x: [-3.5, 0], y: [-9, 4]}
      waypoints: [{x: [-3.5, 0], y: 9}]
      then: leave
    - start: {x: [0, 3.5], y: [-4, 9]}
      waypoints: [{x: [0, 3.5], y: -9}]
      then: leave
  sources:
    - {start: {x: [-3.5, 0], y: -9}, waypoints: [{x: [-3.5, 0], y: 9}], rate: 0.7}
    - {start: {x: [0, 3.5], y: 9}, waypoints: [{x: [0, 3.5], y: -9}], rate: 0.7}
