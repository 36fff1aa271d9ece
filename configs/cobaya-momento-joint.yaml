# High-ℓ + joint momento at ℓ ≤ 10 + low-ℓ TT at ℓ = 11–29, the second of the paper's two ΛCDM combinations.
#   mpiexec -n 4 cobaya-run configs/cobaya-momento-joint.yaml
# Paths start at the working folder. sroll2.toml makes this product; COBAYA_PACKAGES_PATH names Cobaya's data.
likelihood:
  taumpi.TauLikelihood:
    file: runs/sroll2/pairs/100x143/momento_joint_10.h5
    calibration_param: A_planck
  planck_2018_lowl.TT:
    lmin: 11
  # The paper uses CamSpec. If you have its data, put it in place of plik-lite.
  # planck_2018_highl_CamSpec2021.TTTEEE:
  planck_2018_highl_plik.TTTEEE_lite_native:

theory:
  camb:
    path: global
    extra_args: {lens_potential_accuracy: 1, mnu: 0.06}

params:
  tau: {prior: {min: 0.01, max: 0.4}, ref: {dist: norm, loc: 0.058, scale: 0.004}, proposal: 0.003}
  logA: {prior: {min: 1.61, max: 3.91}, ref: {dist: norm, loc: 3.05, scale: 0.005}, proposal: 0.002, drop: true}
  ombh2: {prior: {min: 0.005, max: 0.1}, ref: {dist: norm, loc: 0.0224, scale: 0.0001}, proposal: 0.0001}
  omch2: {prior: {min: 0.001, max: 0.99}, ref: {dist: norm, loc: 0.12, scale: 0.001}, proposal: 0.0005}
  theta_MC_100: {prior: {min: 0.5, max: 10}, ref: {dist: norm, loc: 1.0409, scale: 0.0003}, proposal: 0.0002, drop: true}
  ns: {prior: {min: 0.8, max: 1.2}, ref: {dist: norm, loc: 0.965, scale: 0.004}, proposal: 0.002}
  As: {value: "lambda logA: 1e-10 * np.exp(logA)"}
  cosmomc_theta: {value: "lambda theta_MC_100: theta_MC_100 / 100", derived: false}
  H0:
  sigma8:
  zrei:

sampler:
  mcmc: {Rminus1_stop: 0.01, drag: true}

output: runs/cobaya/momento-joint
