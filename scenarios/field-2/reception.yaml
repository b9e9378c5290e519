version: 1
name: field-2/reception
description: A wheelchair crosses a room where groups stroll, and stop to talk.
time_limit: 60
world:
  walls: [[0, 0, 12, 0], [12, 0, 12, 8], [12, 8, 0, 8], [0, 8, 0, 0]]
  objects:
    - {label: counter, position: [6, 7.4], size: [3, 0.8, 1]}
    - {label: planter, position: [4.5, 2.5], size: [0.7, 0.7, 1]}
    - {label: planter, position: [7.5, 5], size: [0.7, 0.7, 1]}
robot:
  preset: wheelchair  # its figures are written out, here and under `lidar`, so that the suite stays fixed
  footprint: [[0.745, 0.27], [-0.133, 0.27], [-0.133, -0.27], [0.745, -0.27]]
  max_speed: 0.567
  max_reverse_speed: 0.557
  max_turn_rate: 0.8
  max_acceleration: 0.89
  max_turn_acceleration: 1.8
  command_delay: 0.1
  velocity_lag: 0.1
  goal_radius: 0.5
  start: {x: 2, y: [3, 5]}
  goal: {x: 10, y: [3, 5]}
crowd:
  model: calibrated
  attitude: {absorbed: 0.1}
  kind: {runner: 0.05}
  warm_up: 5
  count: 12
  routes:
    - {start: {x: [1, 11], y: [1, 7]}, waypoints: [{x: [1, 11], y: [1, 7], wait: [0, 6]}], then: wander, group_size: [1, 3]}
sensors:
  detector: lidar
  ids: false
  occlusion: all
  latency: 0.05
  lidar: {height: torso, mount: [0.6, 0, 0], field_of_view: 4.71, range: 20}
  odometry: {scale_error: [-0.02, 0.02], drift: [-0.01, 0.01]}
scene:
  enabled: false
