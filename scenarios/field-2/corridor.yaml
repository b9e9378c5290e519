version: 1
name: field-2/corridor
description: A 3 m corridor with people both ways, and cabinets that are on no plan.
time_limit: 45
world:
  walls: [[0, 0, 16, 0], [16, 0, 16, 3], [16, 3, 0, 3], [0, 3, 0, 0]]
  objects:
    - {label: cabinet, position: [6, 0.3], size: [1.2, 0.5, 1]}
    - {label: cabinet, position: [10.5, 2.7], size: [1.2, 0.5, 1]}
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
  start: {x: 2.5, y: [1, 2]}
  goal: {x: 13.5, y: [1, 2]}
crowd:
  model: calibrated
  attitude: {absorbed: 0.1}
  kind: {runner: 0.05}
  warm_up: 15
  sources:
    - {start: {x: 15.5, y: [0.5, 2.5]}, waypoints: [{x: 0.5, y: [0.5, 2.5]}], rate: 0.3}
    - {start: {x: 0.5, y: [0.5, 2.5]}, waypoints: [{x: 15.5, y: [0.5, 2.5]}], rate: 0.2}
sensors:
  detector: lidar
  ids: false
  occlusion: all
  latency: 0.05
  lidar: {height: shin, mount: [0.202, 0, 0], field_of_view: 3.84, range: 25}
  odometry: {scale_error: [-0.02, 0.02], drift: [-0.01, 0.01]}
scene:
  enabled: false
