# dynosim evaluate best.yaml --out DIR
version: 1
scenarios:
- crossing
episodes: 100
seed: 0
settings:
  perception: oracle
  crowd.count: 0
variants:
- label: tuned
  planner: straight
  prior: cvm
  settings:
    robot.max_speed: 1.8
