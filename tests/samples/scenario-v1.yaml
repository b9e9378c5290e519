version: 1
time_limit: 30
perception: slam
world:
  walls: [[0, -2, 10, -2]]
  landmarks: [[1, 2]]
robot:
  start: [0, 0, 0]
  goal: [8, 0]
  radius: 0.35
  max_speed: 1.8
  max_turn_rate: 0.87
  visible: true
crowd:
  model: hsfm
  radius: 0.3
  tau: 0.5
  people:
    - {start: [8, 0.2, 3.14], waypoints: [[0, 0]], speed: 1.2}
  count: [1, 3]
