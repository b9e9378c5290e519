version: 1
description: Two robots make deliveries in a clinic, where patients check in, sit, and go to whichever room is free.
time_limit: 90
world:
  walls:
    - [0, 0, 2.2, 0]  # the outer wall, with the entrance
    - [3.8, 0, 18, 0]
    - [18, 0, 18, 9]
    - [18, 9, 0, 9]
    - [0, 9, 0, 0]
    - [7, 0, 7, 3.4]  # the waiting room ends here
    - [7, 5.6, 7, 9]
    - [7, 5.6, 8, 5.6]  # the corridor's north side
    - [9, 5.6, 12, 5.6]
    - [13, 5.6, 16, 5.6]
    - [17, 5.6, 18, 5.6]
    - [11, 5.6, 11, 9]
    - [15, 5.6, 15, 9]
    - [7, 3.4, 8.5, 3.4]  # its south side
    - [9.7, 3.4, 15, 3.4]
    - [16.4, 3.4, 18, 3.4]
  doors:
    - {segment: [2.2, 0, 3.8, 0], kind: automatic}
    - {segment: [8, 5.6, 9, 5.6], kind: manual}
    - {segment: [12, 5.6, 13, 5.6], kind: manual}
    - {segment: [16, 5.6, 17, 5.6], kind: locked}
    - {segment: [8.5, 3.4, 9.7, 3.4], kind: locked}
    - {segment: [15, 3.4, 16.4, 3.4], kind: automatic}
  rooms:
    - {label: waiting room, polygon: [[0, 0], [7, 0], [7, 9], [0, 9]]}
    - {label: corridor, polygon: [[7, 3.4], [18, 3.4], [18, 5.6], [7, 5.6]]}
    - {label: room A, polygon: [[7, 5.6], [11, 5.6], [11, 9], [7, 9]]}
    - {label: room B, polygon: [[11, 5.6], [15, 5.6], [15, 9], [11, 9]]}
    - {label: store, polygon: [[15, 5.6], [18, 5.6], [18, 9], [15, 9]]}
    - {label: laboratory, polygon: [[7, 0], [18, 0], [18, 3.4], [7, 3.4]]}
  objects:
    - {label: counter, position: [6, 1.6], size: [0.6, 2, 1.1]}
    - {label: chair, position: [0.4, 4], size: &chair [0.5, 0.5, 0.9]}
    - {label: chair, position: [0.4, 4.8], size: *chair}
    - {label: chair, position: [0.4, 5.6], size: *chair}
    - {label: chair, position: [0.4, 6.4], size: *chair}
    - {label: bench, position: [2.6, 8.6], size: [2, 0.5, 0.45]}
    - {label: bed, position: [9.8, 8.5], size: &bed [2, 0.8, 0.7]}
    - {label: bed, position: [13.8, 8.5], size: *bed}
    - {label: workbench, position: [12, 0.45], size: [4, 0.7, 0.9]}
robot:  # it finds the nearer door of the laboratory locked
  preset: tiago
  start: {x: [4.5, 6], y: [7, 8]}
  goal: [10.5, 1.8]
other_robots:
  - preset: jackal
    max_speed: 0.8
    max_reverse_speed: 0.4
    start: [13.5, 1.8, 0]
    goal: [6.2, 6.4]
crowd:
  model: calibrated
  warm_up: 40
  people:
    - start: [17, 4.5]  # a nurse
      waypoints: [{x: 8, y: 8.2, wait: [4, 8]}, {x: 17, y: 1.2, wait: [4, 8]}, {x: 12, y: 8.2, wait: [4, 8]}]
      then: loop
  sources:
    - start: {x: [1.5, 2.5], y: -2}
      rate: 0.1
      waypoints:
        - {x: 5.2, y: 1.8, heading: 2.6, queue: true, wait: [2, 4]}
        - {sit: [chair, bench], wait: [10, 20]}
        - {any_of: [[9.8, 7.3], [13.8, 7.3]], wait: [8, 15]}
      sinks: [street]
  sinks:
    street: {at: [4.5, -2]}
sensors:
  detector: lidar
  lidar: {height: shin}
