"""Colours from Okabe and Ito's palette, which colour-blind readers can tell apart."""

ROBOT = "#0072B2"
BELIEF = "#009E73"
PEOPLE = "#E69F00"
DANGER = "#D55E00"
ROUTE = "#CC79A7"
SKY = "#56B4E9"
INK = "#2B2F36"
WALL = "#4A505A"
MUTED = "#8A919C"
FLOOR = "#FBFBF9"
SERIES = (ROBOT, PEOPLE, BELIEF, ROUTE, SKY, DANGER, INK, MUTED)
