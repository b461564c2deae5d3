"""Every threshold of the default method, each with where its value comes from.

"Ablation" means that it was chosen with `benchmarks/ablation.py`, on other seeds than the reported ones. That
script also halves and doubles each value. They are no options: nothing reads a user's setting from here.
"""

# Cost. The rows of any refit, of the Newton step and of the local width. A larger sample gains under 1% of
# score (ablation), and costs its cube.
SAMPLE_ROWS = 450
# Cost. A refit ends when five steps gain less log-likelihood than this, a tenth of what one parameter is
# expected to gain by chance.
REFIT_TOLERANCE = 0.05

# Correction. The precision of a weak normal prior on each log parameter, whose sd of 3 spans a factor of 20
# either way. It holds the parameters that the data say nothing about.
NEWTON_RIDGE = 0.1
# Correction. The longest step in a log parameter for which the first order is trusted (ablation).
NEWTON_RADIUS = 1.0
# Cost. The Newton step takes one matrix product for each of at most this many parameters.
MOST_PARAMETERS = 150
# Warning. A network needs this many rows for each weight: the usual rule of ten (Harrell, 2015).
ROWS_PER_WEIGHT = 10
# Warning. With fewer rows for each hyper-parameter, the stress benchmark's coverage falls short.
ROWS_PER_PARAMETER = 1.5
