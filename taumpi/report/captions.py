"""The caption of each figure and table: what it shows, and what to look for. terms.py defines the common symbols."""

POSTERIORS = (
    "Each curve is the posterior of τ from one likelihood, scaled to 1 at its peak. The grey bars are published values "
    "from Planck's large-scale polarisation, with their 68% intervals. The curves of one pair should nearly coincide, "
    "and should fall to zero on both sides."
)
POSTERIORS_BY_LIKELIHOOD = (
    "These are the same posteriors, with the pairs side by side. Pairs share the sky and not the noise, so their peaks "
    "should differ by about a width or less."
)
TAU_AND_R = (
    "The inner contour holds 68% of the posterior, and the outer one 95%. If they reach r = 0, the data give only an "
    "upper limit on r. A tilt shows that the tensors' E modes can stand in for some of τ."
)
BY_PAIR = (
    "Each cell has the mean of τ ± its width, or a limit, with the verdict. Look for a row or a column that stands "
    "apart. A row named as a mean is the plain average over pairs, whose width is not the error of that average."
)
POSTERIOR_TABLE = (
    "Quote the mean of τ and its width. The peak is the best fit, and the two columns after it bound the central 68% "
    "of the posterior. A posterior that lies against an end of the grid has a limit in place of these. The last column "
    "is the verdict, with the names of any failed checks."
)
VARIANTS = (
    "A variant is the analysis with a few settings changed, and its shift is its τ less the main one. The expected "
    "scatter is the rms of that shift on simulated skies. A shift of more than about 3 scatters means that the changed "
    "setting matters for these data, even if the variant passes its checks."
)
FOREST = (
    "On the left is each variant's mean τ and width, over the main result in grey. On the right is its shift in units "
    "of the expected scatter, with bands at 1 and 2. Look for points far outside the bands."
)
FORECAST = (
    "σ(τ) is the error that the survey would give if τ had the value beside it, and σ(r) is the same for r. These are "
    "Fisher errors, which leave out foreground residuals and systematics, so take them as the best that can be hoped "
    "for."
)
CHECKS = (
    "Each check compares the data with what the likelihoods assume. It fails if a departure is both significant, which "
    "is usually a PTE under 0.001, and large enough to matter for τ. So "
    "one can pass with a tiny PTE. Read any failure from the top, since one fault "
    "can fail several checks. In the findings, σ is the width of the posterior unless it measures a significance."
)
DIFFERENCE = (
    "The sky cancels in the difference of two maps, so its spectrum (points) shows the noise alone. The line is the "
    "noise model, and the bands should hold 68% and 95% of the points. Points that lie above the bands at low ℓ mean "
    "noise that the model lacks. If the noise was measured from this difference, the two agree by construction."
)
DIFFERENCES_IN_TAU = (
    "Two values of τ from one sky should agree far better than their widths. The expected scatter is the rms of their "
    "difference on simulated skies. Look for differences of more than about 3 scatters."
)
SPECTRA = (
    "The points are the measured cross-spectra, with errors predicted for the fiducial model. The red line is the "
    "model that the legend names, and the grey lines show how it changes with τ. τ comes from the bump in EE below ℓ = "
    "10. About two thirds of the points should be within one error of the red line, and BB should be close to zero."
)
SPECTRA_OF_ALL = (
    "These are the spectra of every pair, set slightly apart in ℓ. The pairs see one sky, so they should rise and fall "
    "together. Look for a pair that leaves the others."
)
SPECTRA_TABLE = (
    "These are the points of the figure above, each with its error σ. If a table of spectra gave its own errors, they "
    "stand beside ours with the ratio of ours to theirs, which should be near 1."
)
SHARES = (
    "σ(τ) is the error that each pair would give alone, and the share is its weight in the combination. The weighted "
    "sum should do nearly as well as the last row, which is the best that these pairs allow."
)
MASKS = (
    "The blue pixels are kept, in Galactic coordinates with the centre of the Galaxy in the middle. Each mask should "
    "leave out the Galactic plane, where the foregrounds are brightest."
)
ASSUMED_MASKS = (
    "No maps were analysed. The errors are those of a survey that keeps the blue pixels, so the sky fraction should be "
    "that of the survey which is described."
)
VIEWS = (
    "On the left are the pixels that each map keeps. On the right is the share of the sky's power in E and B that is "
    "left by its filter. Look at ℓ below 10, since what is lost there widens the error of τ."
)
KEPT = "These are the curves of the figure above. A value of 1 means that nothing is lost at that multipole."
MAP = (
    "This is the map as it was analysed, without its mean. Grey pixels are masked. It should look alike everywhere: a "
    "pattern along the edge of the mask is a foreground, and stripes come from the scan."
)
CLEANING = (
    "The top row is the map before foregrounds were removed, and the bottom row is what was analysed. Grey pixels are "
    "masked. Patterns that follow the Galactic plane should be gone from the bottom row."
)
COEFFICIENTS = (
    "A coefficient is the share of a foreground template that was subtracted from a map. It should be positive, and "
    "about what the foreground's spectrum predicts. The last column says whether the template contains the CMB, as a "
    "map at another frequency does and a model does not."
)
WEIGHTS = (
    "On the left is the weight of each frequency channel in the cleaned map. The weights sum to 1, which keeps the "
    "CMB. On the right are the spectra that they cancel. Large weights of opposite sign mean that noise is amplified."
)
WEIGHTS_TABLE = (
    "Each channel has its noise on large scales and its weight. Compare the noise of their sum with that of the best "
    "channel, to see what the cleaning costs."
)
INDICES = (
    "The index sets how a foreground changes with frequency, and T is the temperature of the dust. The moments count "
    "the orders of the index's variation over the sky that are removed. Expect about 1.5 for dust, and −3 for "
    "synchrotron."
)
FOREGROUNDS = (
    "These are the Stokes Q of the foregrounds that were separated from the CMB. A moment is the part that comes from "
    "the variation of an index. Each foreground should brighten towards the Galactic plane."
)
NOISE = (
    "The rms is that of the noise in one pixel of Q or U. The next column says whether the noise was given, measured "
    "from the maps, or fitted to so many simulations. A fit has the amplitudes α of the base covariance and β of the "
    "variance map. It is tested on held-out simulations, which it has not seen, and whose χ²/dof should be close to 1."
)
SIMLOW = (
    "The top row shows the simulated estimates of EE at one multipole (grey), SimLow's fit to them (blue), and the "
    "measured value (red). The bottom row shows ln L of that value against the theory, with the fit through it. In "
    "both rows the line should follow the simulations."
)
TRAINING = (
    "The loss is −ln of the probability that a network gives to the simulations, and an epoch is one pass through "
    "them. The legend gives each network's size in MADEs, which are its blocks, and in layers × units. The solid "
    "curves are of simulations kept out of training, and should level off and not rise again."
)
VALIDATION = {
    "validation": (
        "Skies were simulated with the known τ in the column τ in. The mean peak should be near it, and the mean width "
        "near the scatter of the peaks. The 68% and 95% intervals should cover the truth that often. The bias is the "
        "mean peak less the truth."
    ),
    "validation r": (
        "This is the same for r. Near r = 0 the intervals should cover more often than their name says, since r cannot "
        "be negative."
    ),
    "validation peaks": (
        "Each row compares the peaks of two likelihoods, sky by sky. Their mean difference should be a small part of a "
        "width."
    ),
    "validation verdicts": (
        "The rank is the posterior probability below the true τ. It should be uniform, with a mean of 0.5 and a small "
        "Kolmogorov–Smirnov (KS) distance. Skies that reuse a noise simulation count as fewer effective skies. Do not "
        "use a likelihood that is miscalibrated."
    ),
}
RANKS = (
    "On the left, the peaks on simulated skies should centre on the dotted true values. On the right, the rank is the "
    "posterior probability below the true τ. Its distribution should be uniform, which keeps each curve in the grey "
    "band."
)
SIMULATED_POSTERIORS = (
    "Each thin curve is the posterior of one simulated sky. They should gather about the dotted true values, and be as "
    "wide as their peaks are spread."
)
PEAKS = "Each point is one simulated sky. Two likelihoods that agree put the points along the diagonal."
PARAMETERS = (
    "Each parameter has the mean and width of its posterior, and the ends of its central 68%. One whose posterior "
    "meets an end of its prior has a limit instead. Read the verdict beside tau before you use any of them."
)
EVERY_CHAIN = "Each column is one chain, with means ± widths or limits. Look for the parameters that move with τ."
TRIANGLE = (
    "The diagonal has each parameter's posterior, and the other panels have the 68% and 95% contours of two. A tilted "
    "contour shows that those two are correlated."
)
TAU_AGAINST = (
    "These are the 68% and 95% contours of τ and a parameter that was freed. The more they tilt, the more that "
    "parameter depends on τ."
)
HISTORY = (
    "On the left is the fraction x_e of free electrons against redshift z. The other panels have the posteriors of τ, "
    "and of the part τ(15, 30) that comes from z between 15 and 30. Where the curves differ, the prior matters."
)
HISTORY_TABLE = (
    "tau_15_30 is the part of τ from redshifts 15 to 30, and each xe is the fraction of free electrons at the redshift "
    "in its name. For those that are close to zero, quote the 95% limit and not the mean."
)
HISTORY_PRIORS = (
    "The first two rows use two priors on the history. The last gives τ(15, 30) as τ and the prior would set it alone. "
    "If that is like the first row, the data say little about when reionization happened."
)
COSMOLOGY = (
    "These values were held fixed while τ varied, under CAMB's names. Check that they are the ones that you would "
    "quote with the result."
)
LIKELIHOODS = "Each likelihood uses these spectra over this range of multipoles. Quote both with its τ."
SKY = "These settings fix the resolution and the masks. Each key is described in the manual's page on the config."
VERSIONS = (
    "These packages made the results. Two versions of one package mean that some results were kept from an earlier run."
)
