"""The statistical thresholds of the default method, each with where its value comes from.

Numerical tolerances and the sizes of blocks stand beside the code that uses them.

"Ablation" marks a value that was set by trial, on random problems and real tables with other seeds than the
reported ones. `python benchmarks ablation` halves and doubles each of those. None is an option for users.
"""

# --- Cost ---
# The rows of any refit, of the Newton step and of the anchors. The work grows as its cube (ablation).
SAMPLE_ROWS = 450
# A refit or the search ends when it gains less log-likelihood than one parameter gains by chance
# (ablation).
REFIT_TOLERANCE = 0.5
# The search moves at most this many steps, so λ changes at most 32-fold.
SEARCH_STEPS = 5
# The Newton step takes one matrix product for each of at most this many parameters. Pooled lengthscales are
# beside those, up to a number whose square matrices still take only seconds.
MOST_PARAMETERS = 150
MOST_POOLED = 2500

# --- Gross errors ---
# A suspect is this many times the median size: 4.7 standard deviations, or 2 in a million, for normal noise
# (ablation).
FAR_OUT = 7.0
# The largest share of the rows that can be errors. The gap test reads twice this share of the tail, and
# loses some power as that reaches into the body of the residuals (ablation).
MOST_ERRORS = 0.1
# The level of the test for a gap in the tail. Its Pareto null is heavier than most noise, so far fewer clean
# problems than this lose a row (ablation).
GAP_CHANCE = 0.05
# A gap is this many times wider than any step below it, so that rounded values must skip a value.
GAP_STEPS = 1.5
# Extreme rows that are clustered beyond this level are real. It is small, because errors that are kept spoil
# every bound (ablation).
REAL_CHANCE = 0.001
# k rows may be real beyond this level over k², because the tests have little power on one or two (ablation).
DOUBT_CHANCE = 0.2
# A row that may be real widens the band where it is among this many nearest rows (ablation).
DOUBT_NEIGHBOURS = 4
# So many rows may be the slopes of a peak, if they are at most this many times smaller than its top. A
# penalty has nothing so near (ablation).
SLOPE_ROWS = 2
SLOPE_RATIO = 100.0
# Errors take at most three quarters of a tail, which widens a normal 90% interval by at most 36% (ablation).
LEAST_TAIL = 0.25

# --- The choice of a private model ---
# A warp needs this many groups and different targets: its two numbers, a mean and a scale, and one to spare.
WARP_VALUES = 5
# A known noise below this share of the variance of the targets is only there for the algebra.
NO_NOISE = 1e-5
# Pooling is tried with fewer rows than this for each lengthscale, by the usual rule of ten (Harrell, 2015).
ROWS_PER_LENGTHSCALE = 10
# The precision of the pooling prior on each log lengthscale, at one row a lengthscale. So its sd is ½ there,
# and grows as the root of the rows (ablation).
POOLING = 4.0
# Real refits judge the pooling on this many folds. Each keeps three quarters of the rows.
REFIT_FOLDS = 4

# --- The correction ---
# The precision of a weak normal prior on each log parameter, whose sd of 3 spans a factor of 20 either way
# (ablation).
NEWTON_RIDGE = 0.1
# The longest step in a log parameter for which the first order is trusted (ablation).
NEWTON_RADIUS = 1.0
# A network needs this many rows for each weight, by the usual rule of ten (Harrell, 2015). Else it warns.
ROWS_PER_WEIGHT = 10
# With fewer rows for each hyper-parameter it warns: there coverage falls short (ablation).
ROWS_PER_PARAMETER = 1.5

# --- The local width ---
# The small GP's signal over its noise, for each of its two terms (ablation).
WIDTH_AMPLITUDE = 0.4
# The least factor on the width, before its power. It guards against a fit that overshoots zero (ablation).
LEAST_WIDTH = 0.1
# A holdout that is all there is gives up half of its points to learn from, if they are at least this many.
# The other half then fixes a 90% coverage to four points.
LEARNING_ROWS = 50

# --- The quantiles ---
# With this many residuals their own quantiles get half of the weight, and with fewer there is no local width.
# Each tail of a 90% interval then holds one or two of them (ablation).
FEW_ROWS = 30
# The odds of that weight grow as this power of n, so that it is 99% by 100 residuals (ablation).
FEW_ROWS_POWER = 4
# A smooth quantile function has one knot for this many times √n residuals (ablation).
ROWS_PER_KNOT = 2.0
# Beyond the last residual, a quantile gains this many sds times the square of the further score (ablation).
TAIL_BEND = 0.5
# A stratum's size borrows at most this many rows from the others, as if sizes differed by at least 30%
# (ablation).
MOST_BORROWED_ROWS = 6

# --- Strata ---
# Strata that nobody asked for, and any that the report suggests, have this many rows on average. That gives
# the size of a stratum's errors to a quarter.
STRATUM_ROWS = 10
# How often the report may name a column although all values of all columns are covered alike.
UNEVEN_CHANCE = 0.05

# --- Points unlike the rows ---
# The floor starts where this share of the left-out rows were less typical: the share that a 90% interval
# misses (ablation).
UNUSUAL_SHARE = 0.1
# A point is outside from this factor above the variance, or the squared distance, that half as many rows
# pass. The factor keeps the floor idle where all rows are alike, as when noise dominates (ablation).
OUTSIDE_FACTOR = 1.25
# A point starts to be beyond the rows where this share of them pass, and is wholly so this factor further on
# (ablation).
BEYOND_SHARE = 0.01
BEYOND_FACTOR = 3.0
# A point within this many standard deviations of a row is never far, however dense the rows. Without it the
# floor puts spikes into the small gaps of one input (ablation).
NEAR = 0.1
# The warning needs this share of the points to be outside, and this small a chance of that for ordinary
# points (ablation).
MANY_OUTSIDE = 0.25
OUTSIDE_CHANCE = 0.002

# --- Discrete columns ---
# A value is new from this many usual gaps on. In a uniform column one new value in 10,000 is that far out
# (ablation).
DISCRETE_GAPS = 4.0
# Or from this share of the widest step on, so that a few printed digits stay on their value (ablation).
ROUNDING = 0.002
# A discrete column leaves this share of its range empty, and has at most this many values (ablation).
EMPTY_SHARE = 0.3
DISCRETE_VALUES = 25

# --- Warnings about the model and its data ---
# A badly trained model scatters, or shrinks towards the mean. It is not off by one constant that is this many
# times its scatter, and that is also this share of the targets' spread.
OFFSET_SCATTERS = 3.0
OFFSET_SPREADS = 0.5
# A right model's predictions vary less than their targets, and with their standard deviation about as much.
# These factors off that are a mistake of units, and no poor fit.
TOO_VARIED = 3.0
TOO_STEADY = 5.0
# A standard deviation this many times the robust one comes from a few extreme values.
DOMINATED_SPREAD = 2.0
# The fewest rows for a robust spread: two beyond each quartile.
SPREAD_ROWS = 10
# The share of repeated rows from which they can fill both tails of a 90% interval.
MANY_REPEATS = 0.1
# A neighbour with this correlation explains 0.04% of the variance.
UNCORRELATED = 0.02
# With fewer groups, each fold lacks a third of the rows or more.
FEWEST_GROUPS = 4
# A gain in log-likelihood that is a likelihood ratio of 20.
CLEAR_GAIN = 3.0

# --- Nearest neighbours ---
# The precision of a normal prior on each coefficient of the local width. Its sd of 0.6 is about the size of
# the largest.
WIDTH_RIDGE = 3.0
# The largest |z| are cut down to the one that this share exceeds, so that no single row sets the local width.
CLIPPED_SHARE = 0.002
# The rows on which a rival model is tried first. Their mean loss has a standard error of about 2%.
NEIGHBOUR_SAMPLE_ROWS = 4000
# A few hundred anchors cannot tell which of very many rows lie apart, and the neighbours' variance does. So
# there a point is far from the anchors only if no more than this share of the rows is.
FAR_SHARE = 0.001

# --- Variational GPs ---
# A stream is sampled to this many rows, which measure a 90% coverage to 0.3 points. It gets more where the
# outermost tail would hold fewer than so many, up to a limit.
STREAMED_ROWS = 10_000
TAIL_ROWS = 50
MOST_STREAMED_ROWS = 50_000
# With more rows than this, leaving out one row barely changes another's residual.
INDEPENDENT_ROWS = 3000
# Under the ELBO at most about half of the variance is latent, and under the predictive likelihood over 0.9.
# Between these shares the variance is more and more taken to be fitted to the rows.
LATENT_SHARE = 0.6
FITTED_SHARE = 0.8
# Beyond this mean leverage, ten rows an inducing point, the correction for a fitted variance draws a warning.
CROWDED_LEVERAGE = 0.1
# A VNNGP's inducing value pools many noisy targets, and k plain ones add up to 1/k to an error's variance.
# So its bounds use at least this many rows, which costs under 1% in width.
VNNGP_NEIGHBOURS = 64

# --- Ordered rows ---
# "Series" means chosen on the generated series of `python benchmarks forecasts`, on unreported seeds.
# The most leads that get a band of their own, and the default horizon in steps: a day of hours.
MOST_LEADS = 24
# The rows should span this many horizons, as the default does. With fewer than half as many it warns.
HORIZONS_IN_SPAN = 5
# The half-lives, in steps, of the two running means of the size of the errors. The past errors choose one of
# the slow ones (series).
FAST_HALF_LIFE = 8
SLOW_HALF_LIVES = (200, 8)
# A miss widens its side by this share. Half of it follows a change slowly, and twice it is noisy (series).
TRACKING_STEP = 0.02
# Tracking changes the logarithm of a side's width by at most this much, which is a factor of 20.
TRACKING_LIMIT = 3.0
# The search for what repeats keeps this many steps, which is two months of hours, and runs again after so
# many. Both bound its cost.
PATTERN_STEPS = 1500
REFIT_STEPS = 20
# A gap counts as whole steps within this share of a step, which months are. All but this share of gaps must.
UNEVEN = 0.15
# The autoregression has at most this many terms. A term may be a mean over so many steps or seasons (series).
MOST_TERMS = 8
MEANS = (4, 16, 64)
# Twice a term's gain in log-likelihood must pass the logarithm of the steps (Schwarz, 1978). A single lag
# pays so many times its own logarithm too, since it was chosen among so many. A season, which is reported,
# pays so many times the first price (series).
LAG_PRICE = 1.5
SEASON_PRICE = 3.0
# The steps over which the size of the errors counts as constant (series).
LOCAL_STEPS = 24
# The autoregression is used once its past forecasts agree with the errors by so many standard errors
# (series).
TRUST_SCORE = 1.0
# So many of the latest anomalies are remembered, to tell when they recur: three weekends of hours.
MOST_ANOMALIES = 150
# A new target is suspect from this many times the greatest deviation so far. In a normal series of 100 rows
# that is five standard deviations.
BEYOND_RANGE = 2.0
# The test for a stale model looks for this many times the odds of a miss: 31% of misses in place of 10%.
STALE_ODDS = 4.0
# It warns at this log-likelihood ratio. Chance reaches it at most once in e¹⁰ = 22,000 rows (Lorden, 1971).
STALE_EVIDENCE = 10.0

# --- Limits of the support ---
# The chance of a limit is learned from at least so many rows at it, and as many off it.
LIMIT_ROWS = 5
# One term of its logit is straight in the distance from the limit within 1/3 sd, and logarithmic beyond.
LIMIT_BEND = 3.0
# The report names a least or a greatest value that this share of the targets has.
SHARED_EXTREME = 0.05
