version: 1
description: The DynoSLAM scenario. The robot crosses an open square where 1 to 15 people wander.
time_limit: 25
robot:
  start: {x: [-4, -2], y: [-4, 4], heading: 0}
  goal: {x: [2, 4], y: [-4, 4]}
  radius: 0.35
  max_speed: 1.8
  max_turn_rate: 0.8727
crowd:
  count: [1, 15]
  speed: [0.8, 1.5]
  tau: [0.2, 0.6]
  routes:
    - start: {x: [-3, 3], y: [-3, 3]}
      waypoints: [{x: [-5, 5], y: [-5, 5]}]
      then: wander
