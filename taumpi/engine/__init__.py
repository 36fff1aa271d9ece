"""Making products that are out of date, on any number of ranks. It knows no physics and names no stage."""
