name: room
description: The building and the people of room.mcap
time_limit: 46
world: {map: map.yaml}
robot:
  start: [0.0, 0.0, 0.0]
  goal: [2.721, -0.0]
  radius: 0.25
  max_speed: 1.0
  max_turn_rate: 1.5
crowd: {model: replay, tracks: crowd.csv, radius: 0.2, start_time: 0.0}
flow: {map: flow.npz}
