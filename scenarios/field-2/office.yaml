version: 1
name: field-2/office
description: Rooms and doors drawn afresh from each seed, with cabinets that are on no plan.
time_limit: 60
world:
  layout: office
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
  start: {x: 2, y: [3, 7]}
  goal: {x: 14, y: [3, 7]}
crowd:
  model: calibrated
  attitude: {absorbed: 0.1}
  kind: {runner: 0.05}
  warm_up: 5
  count: 9
  routes:
    - {start: {x: [1, 15], y: [1, 9]}, waypoints: [{x: [1, 15], y: [1, 9], wait: [0, 4]}], then: wander}
    - {start: {x: [7, 15], y: [1, 9]}, waypoints: [{x: [0.6, 2.4], y: [1, 9]}, {x: [13.6, 15.4], y: [1, 9]}], then: wander}
sensors:
  detector: lidar
  ids: false
  occlusion: all
  latency: 0.05
  lidar: {height: shin, mount: [0.202, 0, 0], field_of_view: 3.84, range: 25}
  odometry: {scale_error: [-0.02, 0.02], drift: [-0.01, 0.01]}
scene:
  enabled: false
