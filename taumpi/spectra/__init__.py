"""Theory spectra, the cross-spectrum estimator and its simulation."""
