"""Windows, masks, harmonics, degrading, cleaning and the mock sky."""
