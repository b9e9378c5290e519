version: 1
name: field-2/door
description: A 1.4 m door that people use both ways.
time_limit: 50
world:
  walls: [[0, 0, 12, 0], [12, 0, 12, 6], [12, 6, 0, 6], [0, 6, 0, 0]]
  polygons:
    - [[5.9, 0], [6.1, 0], [6.1, 2.3], [5.9, 2.3]]
    - [[5.9, 3.7], [6.1, 3.7], [6.1, 6], [5.9, 6]]
robot:
  preset: tiago  # its figures are written out, here and under `lidar`, so that the suite stays fixed
  radius: 0.275
  max_speed: 1
  max_reverse_speed: 0.2
  max_turn_rate: 1.05
  max_acceleration: 0.5
  max_turn_acceleration: 1.05
  command_delay: 0.1
  velocity_lag: 0.1
  start: {x: 2.5, y: [2, 4]}
  goal: {x: 9.5, y: [2, 4]}
crowd:
  model: calibrated
  attitude: {absorbed: 0.1}
  kind: {runner: 0.05}
  warm_up: 15
  sources:
    - {start: {x: 11.5, y: [1, 5]}, waypoints: [{x: 0.5, y: [1, 5]}], rate: 0.3}
    - {start: {x: 0.5, y: [1, 5]}, waypoints: [{x: 11.5, y: [1, 5]}], rate: 0.25}
sensors:
  detector: lidar
  ids: false
  occlusion: all
  latency: 0.05
  lidar: {height: shin, mount: [0.202, 0, 0], field_of_view: 3.84, range: 25}
  odometry: {scale_error: [-0.02, 0.02], drift: [-0.01, 0.01]}
scene:
  enabled: false
