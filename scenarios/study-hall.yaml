version: 1
description: REACT's hall of look-alike chairs and tables, which the robot patrols after they have been rearranged.
time_limit: 90
world:
  walls: [[0, 0, 20, 0], [20, 0, 20, 10], [20, 10, 0, 10], [0, 10, 0, 0]]
  rooms: [{label: study hall, polygon: [[0, 0], [20, 0], [20, 10], [0, 10]]}]
  objects:
    - {label: table, position: [3, 2.2], size: &table [1.6, 0.8, 0.75]}
    - {label: table, position: [6.5, 2.2], size: *table}
    - {label: table, position: [10, 2.2], size: *table}
    - {label: table, position: [13.5, 2.2], size: *table}
    - {label: table, position: [17, 2.2], size: *table}
    - {label: table, position: [3, 7.8], size: *table}
    - {label: table, position: [6.5, 7.8], size: *table}
    - {label: table, position: [10, 7.8], size: *table}
    - {label: table, position: [13.5, 7.8], size: *table}
    - {label: table, position: [17, 7.8], size: *table}
    - {label: chair, position: [2.6, 3], size: &chair [0.45, 0.45, 0.9]}
    - {label: chair, position: [3.4, 3], size: *chair}
    - {label: chair, position: [3, 1.4], size: *chair}
    - {label: chair, position: [6.1, 3], size: *chair}
    - {label: chair, position: [6.9, 3], size: *chair}
    - {label: chair, position: [6.5, 1.4], size: *chair}
    - {label: chair, position: [9.6, 3], size: *chair}
    - {label: chair, position: [10.4, 3], size: *chair}
    - {label: chair, position: [10, 1.4], size: *chair}
    - {label: chair, position: [13.1, 3], size: *chair}
    - {label: chair, position: [13.9, 3], size: *chair}
    - {label: chair, position: [13.5, 1.4], size: *chair}
    - {label: chair, position: [16.6, 3], size: *chair}
    - {label: chair, position: [17.4, 3], size: *chair}
    - {label: chair, position: [17, 1.4], size: *chair}
    - {label: chair, position: [2.6, 7], size: *chair}
    - {label: chair, position: [3.4, 7], size: *chair}
    - {label: chair, position: [3, 8.6], size: *chair}
    - {label: chair, position: [6.1, 7], size: *chair}
    - {label: chair, position: [6.9, 7], size: *chair}
    - {label: chair, position: [6.5, 8.6], size: *chair}
    - {label: chair, position: [9.6, 7], size: *chair}
    - {label: chair, position: [10.4, 7], size: *chair}
    - {label: chair, position: [10, 8.6], size: *chair}
    - {label: chair, position: [13.1, 7], size: *chair}
    - {label: chair, position: [13.9, 7], size: *chair, look: 2}
    - {label: chair, position: [13.5, 8.6], size: *chair, look: 2}
    - {label: chair, position: [16.6, 7], size: *chair, look: 2}
    - {label: chair, position: [17.4, 7], size: *chair, look: 3}
    - {label: chair, position: [17, 8.6], size: *chair, look: 3}
    - {label: table, position: [10, 5], size: [1, 1, 0.45], look: 2}
    - {label: couch, position: [19.4, 3.6], size: &couch [0.9, 2, 0.8]}
    - {label: couch, position: [19.4, 6.4], size: *couch}
  events:
    - {move: chair-2, to: [4.3, 3.3], yaw: 0.5}
    - {move: chair-7, to: [8.4, 2.4], yaw: -0.3}
    - {move: chair-20, to: [7.6, 6.5], yaw: 0.8}
    - {move: chair-25, to: [12.2, 6.6], yaw: 0.2}
    - {remove: chair-26}
    - {remove: chair-29}
    - {remove: chair-30}
    - {remove: table-5}
    - {remove: couch-1}
    - {add: {label: chair, position: [1.2, 8.6], size: *chair}}
    - {add: {label: chair, position: [15.2, 8.9], size: *chair}}
    - {add: {label: chair, position: [11.2, 5], size: *chair, look: 4}}
robot:
  start: [1, 5, 0]
  patrol: decay
  radius: 0.25
  max_speed: 0.8
  max_reverse_speed: 0.3
  max_turn_rate: 1.5
crowd:
  count: 2
  radius: 0.22
  speed: [0.7, 1.1]
  routes:
    - start: &aisle {x: [1, 18], y: [4, 6]}
      waypoints: [{<<: *aisle, wait: [2, 8]}]
      then: wander
scene:
  away: 3600
