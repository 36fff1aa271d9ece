# τ and r, at fixed A_s e^(−2τ): the surface of tau-scan with theory.r, by Cobaya and CAMB.
#   mpiexec -n 2 cobaya-run configs/cobaya-tau-r.yaml
# Paths start at the working folder. Name a product of yours whose spectra include BB.
likelihood:
  taumpi.TauLikelihood:
    file: runs/pairs/AxB/momento_eb.h5

theory:
  camb:
    path: global
    extra_args: {lens_potential_accuracy: 1}

params:
  tau: {prior: {min: 0.01, max: 0.2}, ref: {dist: norm, loc: 0.06, scale: 0.005}, proposal: 0.003}
  r: {prior: {min: 0, max: 0.5}, ref: {min: 0, max: 0.05}, proposal: 0.01}
  nt: 0  # as in the scan. Without it CAMB takes −r/8
  As: {value: "lambda tau: 1.870e-9 * np.exp(2 * tau)"}
  H0: 67.04
  ombh2: 0.0221
  omch2: 0.12
  mnu: 0.06
  ns: 0.96

sampler:
  mcmc: {Rminus1_stop: 0.01, learn_every: 300, measure_speeds: false}

output: runs/cobaya/tau-r
