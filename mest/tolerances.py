"""What counts as rounding, and how near a root is near enough.

Each is free of units. A number that only tunes one method stays beside that method, and those of
the test of rank are in `engine/rank.py`.
"""

import sys

EPSILON = sys.float_info.epsilon
SUM_ROUNDING = 8 * EPSILON  # of a sum, relative to the size of its terms
DIFFERENCE_ROUNDING = 64 * EPSILON  # the same where sums have been subtracted, as in elimination
VARIANCE_ROUNDING = 32 * EPSILON  # of the largest variance that its terms could add up to
BETWEEN_BATCHES = 1e-9  # by which a formula's term may differ when worked out in other rows
SAME_UNDER_A_LAW = 1e-7  # in the spread of an influence function, where all is exact sums
BETWEEN_COMPILATIONS = 1e-9  # of an equation's largest value, by which two of them may differ

# Newton's step, in standard deviations of one row's influence.
TOLERANCE = 1e-10  # far below any standard error, and above float64's rounding
ACCEPTABLE = 1e-7  # when rounding inside psi keeps the solver from doing better
ONE_STEP_AWAY = 1e-5  # Newton's next step squares it, which reaches the tolerance
WITH_ONE_JACOBIAN = 3e-7  # for a nuisance's folds, before a last step that only shrinks the error
ROUGH = 2e-3  # for a start from a sample, whose own sampling error is larger

# Condition numbers of A, once its units are taken out.
ILL_CONDITIONED = 1e7  # a sandwich loses half its digits
CONDITION_LIMIT = 1e13  # beyond this, rounding cannot be told from exact singularity

# Equality in the IV methods. Each is far above what a sum or a solver leaves, and far below any
# difference that data could mean.
SAME_VALUE = 1e-9  # between shares, ranks or relative sizes, so that a tie stays a tie
SAME_RUNNING_SUM = 1e-7  # the same for a running sum of weights, which gathers more error
SAME_AS_BIN_EDGE = 1e-4  # of a bin's width, so that rounding moves no value across an edge
WHOLE_NUMBER = 1e-6  # from an integer, in a linear program's solution; its solver works to 1e-7
MATCHING_DECIMALS = 10  # of a fitted logit, so that rows with equal covariates tie exactly
STRATA_DECIMALS = 9  # the same, for the logit that is cut into strata

# What is zero but for rounding in the IV methods.
ZERO_SHARE_OF_ROWS = 1e-14  # an empty cell's; one row in a trillion is still above it
ZERO_RESIDUAL = 1e-12  # of an exact fit, relative to the variable that was fitted
ZERO_GRAM_EIGENVALUE = 1e-11  # of the largest, as when a subset of rows loses a category
ZERO_VARIANCE = 1e-10  # as a share of a variance or of a sum of squares
ZERO_FITTED = 1e-10  # what the solver leaves of a coefficient or a fit, in the response's spread
ZERO_CLUSTER_SUM = 1e-9  # a cluster's sum of residuals, in the spread of its terms
ZERO_RISK = 1e-10  # by which a risk may lie outside 0 and 1
ZERO_FIRST_STAGE = 1e-12  # what the solver leaves of a zero, as a share of the treatment's range
ZERO_IN_ERRORS = 1e-9  # the same, in standard errors
