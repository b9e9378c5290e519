version: 1
description: A house of 18 by 10 m, where seven people follow routines and queue, and the robot learns their flow.
time_limit: 180
world:
  walls: [[0, 0, 18, 0], [18, 0, 18, 10], [18, 10, 0, 10], [0, 10, 0, 0]]
  polygons:
    - [[5.9, 0], [6.1, 0], [6.1, 1.6], [5.9, 1.6]]
    - [[5.9, 3.6], [6.1, 3.6], [6.1, 6.4], [5.9, 6.4]]
    - [[5.9, 8.2], [6.1, 8.2], [6.1, 10], [5.9, 10]]
    - [[0, 5.4], [5.9, 5.4], [5.9, 5.6], [0, 5.6]]
    - [[12.9, 0], [13.1, 0], [13.1, 4], [12.9, 4]]
    - [[12.9, 6], [13.1, 6], [13.1, 10], [12.9, 10]]
  rooms:
    - {label: kitchen, polygon: [[0, 0], [6, 0], [6, 5.5], [0, 5.5]]}
    - {label: bathroom, polygon: [[0, 5.5], [6, 5.5], [6, 10], [0, 10]]}
    - {label: living room, polygon: [[6, 0], [13, 0], [13, 10], [6, 10]]}
    - {label: bedroom, polygon: [[13, 0], [18, 0], [18, 10], [13, 10]]}
  objects:
    - {label: counter, position: [2.2, 0.35], size: [4.2, 0.6, 0.9]}
    - {label: fridge, position: [0.45, 4.9], size: [0.8, 0.8, 1.8]}
    - {label: bathtub, position: [1, 9.5], size: [1.8, 0.8, 0.6]}
    - {label: sink, position: [3.6, 9.65], size: [1, 0.55, 0.85]}
    - {label: sofa, position: [9.5, 7.6], size: [2.4, 0.9, 0.8]}
    - {label: table, position: [9.8, 1.2], size: [1.8, 0.9, 0.75]}
    - {label: tv, position: [9.5, 9.8], size: [1.6, 0.3, 1.1]}
    - {label: bed, position: [16.8, 7.8], size: [2.2, 1.8, 0.55]}
    - {label: desk, position: [16.6, 0.45], size: [1.8, 0.75, 0.75]}
robot:
  start: [7.4, 5, 0]
  waypoints: [[15, 4.2], [11, 4.5], [3.6, 3.4]]
  goal: [7.6, 5]
  loop: true
  radius: 0.25
  max_speed: 1.0
  max_reverse_speed: 0.3
  max_turn_rate: 2.0
crowd:
  radius: 0.22
  speed: [0.7, 1.2]
  people:
    - start: {x: [14, 17], y: [2, 5]}
      waypoints:
        - &sink {x: 3.6, y: 8.8, heading: -2.6, wait: [3, 6], queue: true}
        - &coffee {x: 1.5, y: 1.2, heading: 1.3, wait: [3, 6], queue: true}
        - &desk {x: [15.8, 17.4], y: 1.4, wait: [6, 12]}
      then: wander
    - start: {x: [8, 12], y: [3, 6]}
      waypoints: [*coffee, &sofa {x: [8.5, 10.5], y: 6.6, wait: [6, 12]}, &bed {x: [15.8, 17.4], y: 6.3, wait: [2, 6]}]
      then: wander
    - start: {x: [1, 5], y: [2, 4]}
      waypoints: [&table {x: [9, 10.6], y: 2.2, wait: [5, 10]}, *sink, &fridge {x: [0.6, 1.4], y: [3.6, 4], wait: [1, 3]}]
      then: wander
    - start: {x: [14, 17], y: [2, 5]}
      waypoints: [*fridge, *table, *desk]
      then: wander
    - start: {x: [1, 5], y: [6.5, 8.5]}
      waypoints: [*bed, *sofa, *sink]
      then: wander
    - start: {x: [8, 12], y: [3, 6]}
      waypoints: [&window {x: [11.6, 12.3], y: [8.6, 9.3], wait: [3, 8]}, *coffee, *table]
      then: wander
    - start: {x: [1, 5], y: [2, 4]}
      waypoints: [*desk, *window, *fridge]
      then: wander
flow:
  learn: true
  batch: 120
