image: "map.pgm"
mode: trinary
resolution: 0.05
origin: [-1.150000, -1.150000, 0.000000]
negate: 0
occupied_thresh: 0.65
free_thresh: 0.196
