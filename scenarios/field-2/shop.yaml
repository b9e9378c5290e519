version: 1
name: field-2/shop
description: Aisles drawn afresh from each seed, with pallets in them and shoppers who stop to look.
time_limit: 60
world:
  layout: shop
robot:
  preset: jackal  # its figures are written out, here and under `lidar`, so that the suite stays fixed
  footprint: [[0.256, 0.208], [-0.256, 0.208], [-0.256, -0.208], [0.256, -0.208]]
  max_reverse_speed: 2
  max_turn_rate: 4
  max_turn_acceleration: 25
  command_delay: 0.1
  velocity_lag: 0.1
  max_speed: 1.2
  max_acceleration: 2
  start: {x: 2, y: [3, 7]}
  goal: {x: 14, y: [3, 7]}
crowd:
  model: calibrated
  attitude: {absorbed: 0.1}
  kind: {runner: 0.05}
  warm_up: 5
  count: 12
  routes:
    - {start: {x: [1, 15], y: [1, 9]}, waypoints: [{x: [1, 15], y: [1, 9], wait: [0, 4]}], then: wander}
    - {start: {x: [7, 15], y: [1, 9]}, waypoints: [{x: [0.6, 2.4], y: [1, 9]}, {x: [13.6, 15.4], y: [1, 9]}], then: wander}
sensors:
  detector: lidar
  ids: false
  occlusion: all
  latency: 0.05
  lidar: {height: torso, mount: [0.12, 0, 0], field_of_view: 4.71, range: 20}
  odometry: {scale_error: [-0.02, 0.02], drift: [-0.01, 0.01]}
scene:
  enabled: false
