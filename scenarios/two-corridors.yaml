version: 1
description: Two corridors with opposite one-way streams. The shorter way runs against its stream.
time_limit: 90
world:
  walls: [[-13, -5, 13, -5], [13, -5, 13, 5], [13, 5, -13, 5], [-13, 5, -13, -5]]
  polygons: [[[-7, -2], [7, -2], [7, 2], [-7, 2]]]
robot:
  start: {x: -11, y: [0.5, 1.5], heading: 0}
  goal: {x: 11, y: [0.5, 1.5]}
  max_speed: 1.3
  max_turn_rate: 1.5
crowd:
  speed: [1.0, 1.4]
  reverse_at: null  # set a time, and the streams turn round
  count: 10
  routes:
    - start: {x: [-5, 11], y: [2.5, 4.5]}
      waypoints: [{x: -12, y: [3, 4.3]}]
      then: leave
    - start: {x: [-11, 5], y: [-4.5, -2.5]}
      waypoints: [{x: 12, y: [-4.3, -3]}]
      then: leave
  sources:
    - start: {x: 12.3, y: [2.8, 4.4]}
      waypoints: [{x: -12.3, y: [2.8, 4.4]}]
      rate: 0.35
    - start: {x: -12.3, y: [-4.4, -2.8]}
      waypoints: [{x: 12.3, y: [-4.4, -2.8]}]
      rate: 0.35
flow:
  learn: true
