version: 1
name: field-2/junction
description: A small, slow robot crosses a busy corridor.
time_limit: 60
world:
  walls: [[0, 3, 3.3, 3], [3.3, 3, 3.3, 0], [3.3, 0, 6.2, 0], [6.2, 0, 6.2, 3], [6.2, 3, 9.5, 3], [9.5, 3, 9.5, 5], [9.5, 5, 6.2, 5], [6.2, 5, 6.2, 8], [6.2, 8, 3.3, 8], [3.3, 8, 3.3, 5], [3.3, 5, 0, 5], [0, 5, 0, 3]]
robot:
  preset: turtlebot4  # its figures are written out, here and under `lidar`, so that the suite stays fixed
  radius: 0.171
  max_speed: 0.31
  max_reverse_speed: 0.31
  max_turn_rate: 1.9
  max_acceleration: 0.9
  max_turn_acceleration: 7.725
  command_delay: 0.1
  velocity_lag: 0.1
  start: {x: 2.3, y: [3.6, 4.4]}
  goal: {x: 7.2, y: [3.6, 4.4]}
crowd:
  model: calibrated
  attitude: {absorbed: 0.1}
  kind: {runner: 0.05}
  warm_up: 15
  sources:
    - {start: {x: [3.8, 5.7], y: 7.5}, waypoints: [{x: [3.8, 5.7], y: 0.5}], rate: 0.3}
    - {start: {x: [3.8, 5.7], y: 0.5}, waypoints: [{x: [3.8, 5.7], y: 7.5}], rate: 0.3}
sensors:
  detector: lidar
  ids: false
  occlusion: all
  latency: 0.05
  lidar: {height: shin, mount: [-0.04, 0, 1.5707963267948966], field_of_view: 6.283185307179586, range: 12}
  odometry: {scale_error: [-0.02, 0.02], drift: [-0.01, 0.01]}
scene:
  enabled: false
