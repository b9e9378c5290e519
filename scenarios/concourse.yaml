version: 1
description: The whole system at work. The robot learns the streams of a busy hall while it finds its way to the cafe.
time_limit: 60
world:
  walls: [[-10, -6, 10, -6], [10, -6, 10, 6], [10, 6, -10, 6], [-10, 6, -10, -6]]
  polygons:
    - [[-4.4, -0.4], [-3.6, -0.4], [-3.6, 0.4], [-4.4, 0.4]]
    - [[3.6, -0.4], [4.4, -0.4], [4.4, 0.4], [3.6, 0.4]]
  rooms:
    - {label: cafe, polygon: [[5, 3.4], [10, 3.4], [10, 6], [5, 6]]}
    - {label: entrance, polygon: [[-10, -6], [-5, -6], [-5, -3.4], [-10, -3.4]]}
    - {label: hall, polygon: [[-10, -3.4], [-5, -3.4], [-5, -6], [10, -6], [10, 3.4], [5, 3.4], [5, 6], [-10, 6]]}
  objects:
    - {label: counter, position: [7.8, 5.6], size: [3.6, 0.6, 1]}
    - {label: bench, position: [-4, 5.5], size: [2.4, 0.6, 0.45]}
    - {label: bench, position: [0, 5.5], size: [2.4, 0.6, 0.45]}
    - {label: kiosk, position: [2, -5.2], size: [2.4, 1.2, 1.1]}
    - {label: cart, position: [-4, -5.3], size: [1.1, 0.7, 1]}
  events:
    - {move: cart, to: [-1.8, -4.4], yaw: 0.5}
robot:
  start: [-9, -4.9, 0.3]
  goal: [7.5, 4.6]
  radius: 0.3
  max_speed: 1.5
  max_reverse_speed: 0.3
  max_turn_rate: 1.8
  max_acceleration: 1.5
  max_turn_acceleration: 4
crowd:
  radius: 0.25
  speed: [0.9, 1.4]
  count: 15
  routes:
    - start: {x: [-4, 9], y: [0.8, 3]}
      waypoints: [&west {x: -9.5, y: [0.9, 2.9]}]
      then: leave
    - start: {x: [-9, 4], y: [-3, -0.8]}
      waypoints: [&east {x: 9.5, y: [-2.9, -0.9]}]
      then: leave
  sources:
    - {start: {x: 9.5, y: [0.9, 2.9]}, waypoints: [*west], rate: 0.4}
    - {start: {x: -9.5, y: [-2.9, -0.9]}, waypoints: [*east], rate: 0.4}
    - {start: {x: [-2, 2], y: 4.6}, waypoints: [{x: [5, 8], y: -5.4}], rate: 0.12}
flow:
  learn: true
scene:
  place_spacing: 1.2
