version: 1
description: MM-3DSGU's mission. Take the mug to the bedroom, and notice what has changed on the way.
time_limit: 120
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
    - {label: mug, position: [3.4, 0.45], size: [0.1, 0.1, 0.1]}
    - {label: banana, position: [2.2, 0.4], size: [0.2, 0.05, 0.05]}
    - {label: towel, position: [1.2, 9.3], size: [0.5, 0.3, 0.05]}
    - {label: tv remote, position: [9.5, 1.4], size: [0.18, 0.05, 0.03]}
    - {label: laptop, position: [16.4, 0.5], size: [0.35, 0.25, 0.03]}
  events:
    - {remove: banana}
    - {move: tv remote, to: [8.5, 7.4]}
    - {add: {label: book, position: [16.1, 7.3], size: [0.22, 0.15, 0.04]}}
    - {remove: towel}
    - {time: 1, say: I removed the towel from the bathroom because it was too old.}
robot:
  start: {x: [9, 11], y: [4.5, 5.5], heading: 3.14}
  tasks: [{pick: mug, room: kitchen}, {place: bedroom}]
  radius: 0.25
  max_speed: 0.8
  max_turn_rate: 1.5
crowd:
  radius: 0.22
  speed: [0.7, 1.2]
sensors:
  objects: {miss_rate: 0.2}
scene:
  away: 600
