version: 1
name: field-2/corners
description: A fast robot, two blind corners, and people coming round them.
time_limit: 40
world:
  walls: [[0, 0, 7, 0], [7, 0, 7, 4], [7, 4, 14, 4], [14, 4, 14, 9], [14, 9, 11.5, 9], [11.5, 9, 11.5, 6.5], [11.5, 6.5, 4.5, 6.5], [4.5, 6.5, 4.5, 2.5], [4.5, 2.5, 0, 2.5], [0, 2.5, 0, 0]]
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
  start: {x: 2, y: [1, 1.5]}
  goal: {x: [12.5, 13], y: 7.3}
crowd:
  model: calibrated
  attitude: {absorbed: 0.1}
  kind: {runner: 0.05}
  warm_up: 15
  sources:
    - {start: {x: [12.1, 13.4], y: 8.5}, waypoints: [{x: 0.5, y: [0.6, 1.9]}], rate: 0.35}
sensors:
  detector: lidar
  ids: false
  occlusion: all
  latency: 0.05
  lidar: {height: shin, mount: [0.12, 0, 0], field_of_view: 4.71, range: 20}
  odometry: {scale_error: [-0.02, 0.02], drift: [-0.01, 0.01]}
scene:
  enabled: false
