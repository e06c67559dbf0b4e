"""The constants of the Python step."""

# A measurement that would move the estimate this many scales counts as missing.
WILDEST_UPDATE = 1e6
# A forecast is clipped to this many half-widths of its box, since the estimate learns from it.
WILDEST_FORECAST = 1e6
# A larger scaled input is replaced by one that is known to keep the limits.
WILDEST_INPUT = 1e100
# The excess of the estimate's error stops growing here, so that it stays finite and can decay again.
LARGEST_EXCESS = 1e150
# The first input needs no margin for feedback, so its rows keep only this share of their back-off.
FIRST_ROWS_SHARE = 0.3
# The rows on the scale and shift keep this many last back-offs, so that the slid laws make a feasible plan.
SCALE_SHIFT_BACKOFFS = 2.0
# Feedback may use this share of the check's slack. An unstable plant needs it, to undo rounding.
USED_SLACK = 0.99
# The terminal constraint gains a slack and a back-off for each so many scales of the state from the origin.
SCALES_PER_SLACK = 500
# With more, a plan could end further outside its set than a fallback accepts.
MOST_EXTRA_SLACKS = 24
# A guess of the terminal set's scale goes this share of the way to the largest, so that its rows hold.
GUESSED_SIZE = 0.999
# The price of an excess, over the cost's slope. It must outweigh the cost, yet leave that some digits.
EXCESS_PRICE = 1e4
# The polish is dense, so it is too slow for a plan with more inputs than this.
MOST_POLISHED_INPUTS = 600
# Such a plan's limits are backed off this many times further instead, which covers a library's tolerance.
UNPOLISHED_BACKOFFS = 1e3
# A library's answer is mostly this near the optimum, so a constraint further off is left out at first.
NEAR_OPTIMUM = 1e-2
# It is mostly this near to feasible, which serves likewise when only the constraints are restored.
NEAR_FEASIBLE = 1e-5
# Newton's method converges in a few steps from so near, or not at all.
MOST_POLISHING_STEPS = 10
# A longer step suggests that the back-off is all but infeasible, so the limits are relaxed.
SHORT_POLISHING_STEP = 0.1
# The polish ends when it expects to be this near the optimum.
POLISHED_DISTANCE = 1e-7
# A proximal weight, over the cost's least curvature, which keeps the Hessian definite where there is no cost.
PROXIMAL_WEIGHT = 1e-8
# The same for the terminal set's scale and shift. They never have a cost, so they need more.
SCALE_SHIFT_PROXIMAL_WEIGHT = 1e-5
# Where the back-off is infeasible, the polish aims this many of the check's slacks inside the true limits,
RELAXED_SLACKS_INSIDE = 0.3
# and failing that this many outside them, which still passes the check.
RELAXED_SLACKS_OUTSIDE = 0.4
# A constraint holds if it is within this share of the check's slack of that aim.
POLISHED_SLACK_SHARE = 0.1
# A cone has no normal at its apex, so its tail counts as at least this long.
SHORTEST_CONE_TAIL = 1e-12
# A smaller residual of the least-distance problem means that its constraints contradict each other.
INFEASIBLE_RESIDUAL = 1e-10
# Placing a set along several rays takes so many sweeps, which bounds the work of a fallback.
RAY_SWEEPS = 64
# A facet whose slope along a ray is below this share of the steepest is parallel to it.
PARALLEL_SHARE = 1e-9
