version: 1
name: field-2/stockroom
description: Crates all over a floor that the plan shows empty, and workers hurrying between them.
time_limit: 40
world:
  walls: [[0, 0, 14, 0], [14, 0, 14, 8], [14, 8, 0, 8], [0, 8, 0, 0]]
  objects:
    - {label: crate, position: [4, 2], size: [1.2, 0.8, 1], yaw: 0.2}
    - {label: crate, position: [4.5, 5.5], size: [1, 1, 1], yaw: 0.7}
    - {label: crate, position: [7, 3.8], size: [1.2, 1.2, 1]}
    - {label: crate, position: [7, 7], size: [2, 0.8, 1]}
    - {label: crate, position: [7.2, 0.8], size: [0.8, 0.8, 1]}
    - {label: crate, position: [9.8, 5.6], size: [1.2, 0.8, 1], yaw: -0.4}
    - {label: crate, position: [10, 2.2], size: [1, 1, 1], yaw: 0.3}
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
  start: {x: 1.5, y: [2, 6]}
  goal: {x: 12.5, y: [2, 6]}
crowd:
  model: calibrated
  attitude: {absorbed: 0.1}
  kind: {runner: 0.05}
  warm_up: 5
  count: 8
  routes:
    - {start: {x: [1, 13], y: [1, 7]}, waypoints: [{x: [1, 13], y: [1, 7], wait: [0, 3]}], then: wander}
sensors:
  detector: lidar
  ids: false
  occlusion: all
  latency: 0.05
  lidar: {height: torso, mount: [0.12, 0, 0], field_of_view: 4.71, range: 20}
  odometry: {scale_error: [-0.02, 0.02], drift: [-0.01, 0.01]}
scene:
  enabled: false
