# Version 2 of the field suite, in the form of field_v1.yaml. Do not change a value: make a new version of the suite.
common:
  dt: 0.1
  perception: slam
  world: {polygons: [], map: null, layout: null, landmarks: [], rooms: [], objects: {each: {label: crate, id: null,
            yaw: 0, look: '1', spots: [], move_rate: 0}}, events: []}
  robot: {kinematics: unicycle, min_turning_radius: 0.8, command_delay: 0.1, velocity_lag: 0.1, start: {heading: null,
          ring: 0}, goal: {heading: null, ring: 0}, goal_radius: 0.3, min_trip: 0, waypoints: [], loop: false, visible: true,
        knows_floor_plan: true, tasks: [], patrol: null, reach: 1.2}
  crowd: {model: calibrated, radius: [0.17, 0.19], speed: [1.15, 1.65], tau: [0.401, 0.401], attitude: {absorbed: 0.1},
        kind: {runner: 0.05}, traits: {reaction_time: [0.5, 3], look_ahead: [0.7, 1.2], curious_range: 5, curious_time: [
            6, 12], wary_gap: [1, 1], runner_speed: [2.5, 3.5], child_speed: [0.7, 1.3], child_scale: 0.7}, people: [],
        routes: {each: {start: {y: [1, 9], heading: null, ring: 0}, waypoints: {each: {y: [1, 9], heading: null, ring: 0,
                wait: [0, 0], queue: false, opposite: false}}, then: wander, sinks: [], speed: null, tau: null, radius: null,
            attitude: {}, kind: {}, group_size: [1, 1]}}, min_trip: 3, sources: {each: {start: {heading: null, ring: 0},
            waypoints: {each: {heading: null, ring: 0, wait: [0, 0], queue: false, opposite: false}}, then: leave, sinks: [],
            speed: null, tau: null, radius: null, attitude: {}, kind: {}, group_size: [1, 1]}}, sinks: {}, reverse_at: null,
        hsfm: {mass: 70, a: 2000, b: 0.08, k1: 120000, k2: 240000, k_o: 1, k_d: 500, k_lambda: 0.3, alpha: 3}, orca: {
          margin: 0.01, time_horizon: 5, wall_horizon: 0.5, neighbour_distance: 10, max_neighbours: 10}, calibrated: {
          avoidance: 2, horizon: 3.15, passing_gap: 0.404, braking: 0.254, repulsion: 0.802, personal_space: 0.596, rear_view: 0.355,
          time_gap: 0.289, following: 0.783, free_flow: 3.54, jam_density: 2.14, shuffle: 0.388, oncoming_weight: 0.6,
          door_caution: 0.269, wall_gap: 0.216, side: right, side_bias: 0.15, sight: 4.5, variety: 0.25, group_gap: 0.35,
          jam_tolerance: 1, robot_passing_gap: 0.147, robot_crossing_gap: 0.334, robot_crossing_horizon: 0.97, robot_space: 0.195,
          robot_effort: 1.38, robot_variety: 0.616, robot_gap: null}, prior: gat-fm, choices: 12, custom: {}, tracks: null,
        reactive: false, frame_rate: null, columns: null, skip_bad_rows: false, start_time: null, episode: null}
  sensors: {detector: lidar, latency: 0.05, range: 10, field_of_view: 6.283185307179586, occlusion: all, miss_rate: 0,
        clutter: 0, ids: false, noise: {speed: 0.05, turn_rate: 0.05, range: 0.05, bearing: 0.02, lidar: 0.02}, odometry: {
          scale_error: [-0.02, 0.02], turn_scale_error: [0, 0], drift: [-0.01, 0.01]}, lidar: {enabled: true, height: shin},
        objects: {range: 5, field_of_view: 6.283185307179586, height: 1.2, period: 0.2, miss_rate: 0.1, position_noise: 0.04,
          yaw_noise: 0.05, false_rate: 0, label_confusion: 0, error_persistence: 0.6, size_noise: 0, appearance_noise: 0.2,
          view_dependence: 0.2}}
  scene: {enabled: false}
field-2/corners:
  time_limit: 40
  world: {walls: [[0, 0, 7, 0], [7, 0, 7, 4], [7, 4, 14, 4], [14, 4, 14, 9], [14, 9, 11.5, 9], [11.5, 9, 11.5, 6.5],
          [11.5, 6.5, 4.5, 6.5], [4.5, 6.5, 4.5, 2.5], [4.5, 2.5, 0, 2.5], [0, 2.5, 0, 0]], objects: []}
  robot: {footprint: [[0.256, 0.208], [-0.256, 0.208], [-0.256, -0.208], [0.256, -0.208]], radius: 0.3298484500494128,
        max_speed: 1.5, max_reverse_speed: 2, max_turn_rate: 4, max_acceleration: 2, max_turn_acceleration: 25, preset: jackal,
        start: {x: [2, 2], y: [1, 1.5]}, goal: {x: [12.5, 13], y: [7.3, 7.3]}}
  crowd: {count: [0, 0], routes: [], sources: [{start: {x: [12.1, 13.4], y: [8.5, 8.5]}, waypoints: [{x: [0.5, 0.5],
                y: [0.6, 1.9]}], rate: [[0, 0.35]]}], warm_up: 15}
  sensors: {lidar: {beams: 540, range: 20, field_of_view: 4.71, mount: [0.12, 0, 0]}}
field-2/corridor:
  time_limit: 45
  world: {walls: [[0, 0, 16, 0], [16, 0, 16, 3], [16, 3, 0, 3], [0, 3, 0, 0]], objects: [{label: cabinet, position: [
              6, 0.3, null], size: [1.2, 0.5, 1]}, {label: cabinet, position: [10.5, 2.7, null], size: [1.2, 0.5, 1]}]}
  robot: {footprint: null, radius: 0.275, max_speed: 1, max_reverse_speed: 0.2, max_turn_rate: 1.05, max_acceleration: 0.5,
        max_turn_acceleration: 1.05, preset: tiago, start: {x: [2.5, 2.5], y: [1, 2]}, goal: {x: [13.5, 13.5], y: [1,
            2]}}
  crowd: {count: [0, 0], routes: [], sources: [{start: {x: [15.5, 15.5], y: [0.5, 2.5]}, waypoints: [{x: [0.5, 0.5],
                y: [0.5, 2.5]}], rate: [[0, 0.3]]}, {start: {x: [0.5, 0.5], y: [0.5, 2.5]}, waypoints: [{x: [15.5, 15.5],
                y: [0.5, 2.5]}], rate: [[0, 0.2]]}], warm_up: 15}
  sensors: {lidar: {beams: 440, range: 25, field_of_view: 3.84, mount: [0.202, 0, 0]}}
field-2/door:
  time_limit: 50
  world: {walls: [[0, 0, 12, 0], [12, 0, 12, 6], [12, 6, 0, 6], [0, 6, 0, 0]], polygons: [[[5.9, 0], [6.1, 0], [6.1,
              2.3], [5.9, 2.3]], [[5.9, 3.7], [6.1, 3.7], [6.1, 6], [5.9, 6]]], objects: []}
  robot: {footprint: null, radius: 0.275, max_speed: 1, max_reverse_speed: 0.2, max_turn_rate: 1.05, max_acceleration: 0.5,
        max_turn_acceleration: 1.05, preset: tiago, start: {x: [2.5, 2.5], y: [2, 4]}, goal: {x: [9.5, 9.5], y: [2, 4]}}
  crowd: {count: [0, 0], routes: [], sources: [{start: {x: [11.5, 11.5], y: [1, 5]}, waypoints: [{x: [0.5, 0.5], y: [
                  1, 5]}], rate: [[0, 0.3]]}, {start: {x: [0.5, 0.5], y: [1, 5]}, waypoints: [{x: [11.5, 11.5], y: [1,
                  5]}], rate: [[0, 0.25]]}], warm_up: 15}
  sensors: {lidar: {beams: 440, range: 25, field_of_view: 3.84, mount: [0.202, 0, 0]}}
field-2/junction:
  time_limit: 60
  world: {walls: [[0, 3, 3.3, 3], [3.3, 3, 3.3, 0], [3.3, 0, 6.2, 0], [6.2, 0, 6.2, 3], [6.2, 3, 9.5, 3], [9.5, 3,
            9.5, 5], [9.5, 5, 6.2, 5], [6.2, 5, 6.2, 8], [6.2, 8, 3.3, 8], [3.3, 8, 3.3, 5], [3.3, 5, 0, 5], [0, 5, 0,
            3]], objects: []}
  robot: {footprint: null, radius: 0.171, max_speed: 0.31, max_reverse_speed: 0.31, max_turn_rate: 1.9, max_acceleration: 0.9,
        max_turn_acceleration: 7.725, preset: turtlebot4, start: {x: [2.3, 2.3], y: [3.6, 4.4]}, goal: {x: [7.2, 7.2],
          y: [3.6, 4.4]}}
  crowd: {count: [0, 0], routes: [], sources: [{start: {x: [3.8, 5.7], y: [7.5, 7.5]}, waypoints: [{x: [3.8, 5.7],
                y: [0.5, 0.5]}], rate: [[0, 0.3]]}, {start: {x: [3.8, 5.7], y: [0.5, 0.5]}, waypoints: [{x: [3.8, 5.7],
                y: [7.5, 7.5]}], rate: [[0, 0.3]]}], warm_up: 15}
  sensors: {lidar: {beams: 720, range: 12, field_of_view: 6.283185307179586, mount: [-0.04, 0, 1.5707963267948966]}}
field-2/office:
  time_limit: 60
  world: {walls: [], layout: office, objects: []}
  robot: {footprint: null, radius: 0.275, max_speed: 1, max_reverse_speed: 0.2, max_turn_rate: 1.05, max_acceleration: 0.5,
        max_turn_acceleration: 1.05, preset: tiago, start: {x: [2, 2], y: [3, 7]}, goal: {x: [14, 14], y: [3, 7]}}
  crowd: {count: [9, 9], routes: [{start: {x: [1, 15]}, waypoints: [{x: [1, 15], wait: [0, 4]}]}, {start: {x: [7, 15]},
            waypoints: [{x: [0.6, 2.4]}, {x: [13.6, 15.4]}]}], sources: [], warm_up: 5}
  sensors: {lidar: {beams: 440, range: 25, field_of_view: 3.84, mount: [0.202, 0, 0]}}
field-2/reception:
  time_limit: 60
  world: {walls: [[0, 0, 12, 0], [12, 0, 12, 8], [12, 8, 0, 8], [0, 8, 0, 0]], objects: [{label: counter, position: [
              6, 7.4, null], size: [3, 0.8, 1]}, {label: planter, position: [4.5, 2.5, null], size: [0.7, 0.7, 1]}, {
            label: planter, position: [7.5, 5, null], size: [0.7, 0.7, 1]}]}
  robot: {footprint: [[0.745, 0.27], [-0.133, 0.27], [-0.133, -0.27], [0.745, -0.27]], radius: 0.7924171881023279,
        max_speed: 0.567, max_reverse_speed: 0.557, max_turn_rate: 0.8, max_acceleration: 0.89, max_turn_acceleration: 1.8,
        preset: wheelchair, start: {x: [2, 2], y: [3, 5]}, goal: {x: [10, 10], y: [3, 5]}, goal_radius: 0.5}
  crowd: {count: [12, 12], routes: [{start: {x: [1, 11], y: [1, 7]}, waypoints: [{x: [1, 11], y: [1, 7], wait: [0,
                  6]}], group_size: [1, 3]}], sources: [], warm_up: 5}
  sensors: {lidar: {beams: 540, range: 20, field_of_view: 4.71, height: torso, mount: [0.6, 0, 0]}}
field-2/rush-hour:
  time_limit: 40
  world: {walls: [[0, 0, 16, 0], [16, 0, 16, 10], [16, 10, 0, 10], [0, 10, 0, 0]], polygons: [[[7.7, 4.7], [8.3, 4.7],
            [8.3, 5.3], [7.7, 5.3]]], objects: []}
  robot: {footprint: [[0.256, 0.208], [-0.256, 0.208], [-0.256, -0.208], [0.256, -0.208]], radius: 0.3298484500494128,
        max_speed: 1.5, max_reverse_speed: 2, max_turn_rate: 4, max_acceleration: 2, max_turn_acceleration: 25, preset: jackal,
        start: {x: [2.5, 2.5], y: [3, 7]}, goal: {x: [13.5, 13.5], y: [3, 7]}}
  crowd: {kind: {runner: 0.08}, count: [0, 0], routes: [], sources: [{start: {x: [5, 11], y: [9.5, 9.5]}, waypoints: [
              {x: [5, 11], y: [0.5, 0.5]}], rate: [[0, 0.9]]}, {start: {x: [5, 11], y: [0.5, 0.5]}, waypoints: [{x: [
                  5, 11], y: [9.5, 9.5]}], rate: [[0, 0.9]]}, {start: {x: [15.5, 15.5], y: [2, 8]}, waypoints: [{x: [
                  0.5, 0.5], y: [2, 8]}], rate: [[0, 0.4]]}], warm_up: 15}
  sensors: {lidar: {beams: 540, range: 20, field_of_view: 4.71, mount: [0.12, 0, 0]}}
field-2/shop:
  time_limit: 60
  world: {walls: [], layout: shop, objects: []}
  robot: {footprint: [[0.256, 0.208], [-0.256, 0.208], [-0.256, -0.208], [0.256, -0.208]], radius: 0.3298484500494128,
        max_speed: 1.2, max_reverse_speed: 2, max_turn_rate: 4, max_acceleration: 2, max_turn_acceleration: 25, preset: jackal,
        start: {x: [2, 2], y: [3, 7]}, goal: {x: [14, 14], y: [3, 7]}}
  crowd: {count: [12, 12], routes: [{start: {x: [1, 15]}, waypoints: [{x: [1, 15], wait: [0, 4]}]}, {start: {x: [7,
                15]}, waypoints: [{x: [0.6, 2.4]}, {x: [13.6, 15.4]}]}], sources: [], warm_up: 5}
  sensors: {lidar: {beams: 540, range: 20, field_of_view: 4.71, height: torso, mount: [0.12, 0, 0]}}
field-2/stockroom:
  time_limit: 40
  world: {walls: [[0, 0, 14, 0], [14, 0, 14, 8], [14, 8, 0, 8], [0, 8, 0, 0]], objects: [{position: [4, 2, null], size: [
              1.2, 0.8, 1], yaw: 0.2}, {position: [4.5, 5.5, null], size: [1, 1, 1], yaw: 0.7}, {position: [7, 3.8, null],
            size: [1.2, 1.2, 1]}, {position: [7, 7, null], size: [2, 0.8, 1]}, {position: [7.2, 0.8, null], size: [0.8,
              0.8, 1]}, {position: [9.8, 5.6, null], size: [1.2, 0.8, 1], yaw: -0.4}, {position: [10, 2.2, null], size: [
              1, 1, 1], yaw: 0.3}]}
  robot: {footprint: [[0.256, 0.208], [-0.256, 0.208], [-0.256, -0.208], [0.256, -0.208]], radius: 0.3298484500494128,
        max_speed: 1.5, max_reverse_speed: 2, max_turn_rate: 4, max_acceleration: 2, max_turn_acceleration: 25, preset: jackal,
        start: {x: [1.5, 1.5], y: [2, 6]}, goal: {x: [12.5, 12.5], y: [2, 6]}}
  crowd: {count: [8, 8], routes: [{start: {x: [1, 13], y: [1, 7]}, waypoints: [{x: [1, 13], y: [1, 7], wait: [0, 3]}]}],
        sources: [], warm_up: 5}
  sensors: {lidar: {beams: 540, range: 20, field_of_view: 4.71, height: torso, mount: [0.12, 0, 0]}}
field-2/ward:
  time_limit: 60
  world: {walls: [], layout: ward, objects: []}
  robot: {footprint: null, radius: 0.275, max_speed: 1, max_reverse_speed: 0.2, max_turn_rate: 1.05, max_acceleration: 0.5,
        max_turn_acceleration: 1.05, preset: tiago, start: {x: [2, 2], y: [3, 7]}, goal: {x: [14, 14], y: [3, 7]}}
  crowd: {count: [9, 9], routes: [{start: {x: [1, 15]}, waypoints: [{x: [1, 15], wait: [0, 4]}]}, {start: {x: [7, 15]},
            waypoints: [{x: [0.6, 2.4]}, {x: [13.6, 15.4]}]}], sources: [], warm_up: 5}
  sensors: {lidar: {beams: 440, range: 25, field_of_view: 3.84, mount: [0.202, 0, 0]}}
