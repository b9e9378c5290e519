version: 1
name: field-2/rush-hour
description: A station hall at its busiest, with streams across the way and along it.
time_limit: 40
world:
  walls: [[0, 0, 16, 0], [16, 0, 16, 10], [16, 10, 0, 10], [0, 10, 0, 0]]
  polygons:
    - [[7.7, 4.7], [8.3, 4.7], [8.3, 5.3], [7.7, 5.3]]
robot:
  preset: jackal  # its figures are written out, here and under `lidar`, so that the suite stays fixed
  footprint: [[0.256, 0.208], [-0.256, 0.208], [-0.256, -0.208], [0.256, -0.208]]
  max_reverse_speed: 2
  max_turn_rate: 4
  max_turn_acceleration: 25
  command_delay: 0.1
  velocity_lag: 0.1
  max_speed: 1.5
  max_acceleration: 2
  start: {x: 2.5, y: [3, 7]}
  goal: {x: 13.5, y: [3, 7]}
crowd:
  model: calibrated
  attitude: {absorbed: 0.1}
  kind: {runner: 0.08}
  warm_up: 15
  sources:
    - {start: {x: [5, 11], y: 9.5}, waypoints: [{x: [5, 11], y: 0.5}], rate: 0.9}
    - {start: {x: [5, 11], y: 0.5}, waypoints: [{x: [5, 11], y: 9.5}], rate: 0.9}
    - {start: {x: 15.5, y: [2, 8]}, waypoints: [{x: 0.5, y: [2, 8]}], rate: 0.4}
sensors:
  detector: lidar
  ids: false
  occlusion: all
  latency: 0.05
  lidar: {height: shin, mount: [0.12, 0, 0], field_of_view: 4.71, range: 20}
  odometry: {scale_error: [-0.02, 0.02], drift: [-0.01, 0.01]}
scene:
  enabled: false
