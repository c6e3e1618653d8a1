"""Okabe and Ito's palette, which readers with colour blindness can tell apart."""

BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
PURPLE, SKY, GREY = "#cc79a7", "#56b4e9", "#555555"
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY)
