"""SimLow, momento, DELFI, the pixel likelihood and published tables, behind one protocol."""
