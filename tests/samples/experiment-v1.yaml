# Every key of version 1 of the experiment file.
version: 1
scenarios: [circle-5, scenario-v1.yaml]
episodes: 2
seed: 7
settings:
  time_limit: 1
  perception: oracle
  sensors: {ids: false}
vary:
  robot.max_speed: [0.5, 1.0]
variants:
  - {label: Direct, planner: straight, prior: cvm}
  - {label: Small, planner: sfm, prior: cvm, settings: {robot.radius: 0.2}}
