"""The controller's tuning constants, each with its reason.

No guarantee rests on them: those tolerances are in `safehorizon.tolerances`, or beside the proof that uses
them. A quantity's *scale* is normally the half-width of its limits. The C step has its own copy of those that
it needs, under the same names, in `core/step/tuning.h`.
"""

# --- Values that could overflow ---

# A measurement that would move the estimate this many scales counts as missing.
WILDEST_UPDATE = 1e6
# A forecast is clipped to this many half-widths of its box, since the estimate learns from it.
WILDEST_FORECAST = 1e6
# A larger scaled input is replaced by one that is known to keep the limits.
WILDEST_INPUT = 1e100
# The excess of the estimate's error stops growing here, so that it stays finite and can decay again.
LARGEST_EXCESS = 1e150
# Beside a longer normal, 1e20 would be an ordinary limit. What stands for infinity then grows with it.
LONG_NORMAL = 1e10

# --- Back-offs and rounding in a step ---

# The first input needs no margin for feedback, so its rows keep only this share of their back-off.
FIRST_ROWS_SHARE = 0.3
# The rows on the scale and shift keep this many last back-offs, so that the slid laws make a feasible plan.
SCALE_SHIFT_BACKOFFS = 2.0
# Feedback may use this share of the check's slack. An unstable plant needs it, to undo rounding.
USED_SLACK = 0.99
# An input within this share of the check's slack of a bound is saturated, and is returned as the very bound.
SATURATED_SHARE = 0.1
# The terminal constraint gains a slack and a back-off for each so many scales of the state from the origin.
SCALES_PER_SLACK = 500
# With more, a plan could end further outside its set than a fallback accepts.
MOST_EXTRA_SLACKS = 24
# A guess of the terminal set's scale goes this share of the way to the largest, so that its rows hold.
GUESSED_SIZE = 0.999

# --- Limits that come too late ---

# The price of an excess, over the cost's slope. It must outweigh the cost, yet leave that some digits.
EXCESS_PRICE = 1e4

# --- The solve ---

# A solve takes 1 to 50 iterations. An unstable plant on the edge of what it can recover from needs over 100.
MAX_ITERATIONS = 200
# A new back end is tried for this many seconds, which is enough to show that it accepts the problem.
TRIAL_SECONDS = 1e-6

# --- Polishing a library's answer ---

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

# --- The cost ---

# The share of each new reading in the estimate of a steady disturbance: it settles in some 20 steps.
LEARNING_RATE = 0.2
# An error of which the sensors see a smaller share is not inferred, since that would amplify their noise.
LEAST_OBSERVED_SHARE = 0.02
# A pseudo-inverse takes singular values below this share of the largest as rounding.
PSEUDO_INVERSE_CUTOFF = 1e-9
# Where the direct Riccati solver fails, this many rounds of the recursion mostly converge,
QUICK_RICCATI_ROUNDS = 300
# to this relative change.
QUICK_RICCATI_TOLERANCE = 1e-12
# With inputs to spare it converges only as 1 / rounds, so as a last resort it gets this many,
LONG_RICCATI_ROUNDS = 20_000
# and settles for this change.
LONG_RICCATI_TOLERANCE = 1e-8
# This weight on everything makes the equation regular, and hardly changes its solution.
RICCATI_REGULARISATION = 1e-12
# Near the unit circle the direct solver may return what is no solution. A larger relative residual shows it.
RICCATI_RESIDUAL = 1e-6

# --- Steering toward the centres, in a best effort ---

# The weight of the inputs, against 1 on the states. It is small, since getting back matters more than effort.
STEERING_EFFORT = 0.1
# Rounds of its Riccati recursion. The gain need only be stabilising, not optimal.
STEERING_RICCATI_ROUNDS = 60
# Its cost-to-go is capped here, since that of a plant which cannot be stabilised would overflow.
LARGEST_COST_TO_GO = 1e6

# --- The terminal step of robust sets ---

# The tube may take this share of a set or of a limit's half-width, which leaves the plan some freedom.
MOST_TUBE_SHARE = 0.9
# The paths that are sampled of each kind. Another path that is worse only makes the sets bind earlier.
MOST_SAMPLED_PATHS = 8
# The chance of a random transition at each step of a sampled path.
SAMPLED_SWITCH_RATE = 0.2
# Where the laws have no one gain, the tube's feedback is the regulator with the best of these input weights.
PATH_FEEDBACK_EFFORTS = (0.1, 1.0, 10.0, 100.0, 1e3)

# --- The tube of vertex models ---

# The decay rates of the regulators that are tried. A faster one shrinks the tube, and takes more input.
MODEL_TUBE_RATES = (1.0, 0.97, 0.93, 0.88, 0.8, 0.65)
# Their weights on the inputs, against 1 on the states.
MODEL_TUBE_EFFORTS = (0.03, 0.3, 3.0, 30.0, 300.0)
# The shape is made for a tube this many steps long, so that it serves any horizon.
MODEL_TUBE_STEPS = 20
# The best is then tuned by finite differences, which is too slow for more parameters than this,
MOST_TUNED_PARAMETERS = 40
# or for more iterations.
MODEL_TUBE_ITERATIONS = 60

# --- Sets that slide ---

# A smaller scale would bring the plan near the apex of its cone.
SMALLEST_SCALE = 1e-5
# A larger one would cost precision.
LARGEST_SCALE = 1e3
# A share too small to be worth having: of shrinking, of the distance to a limit, or of the laws' margin.
WORTHWHILE_SHARE = 1e-3
# A set that fits at this scale can shrink to a point, as far as a plan can tell.
VANISHED_SCALE = 1e-2
# Beyond this many unknowns, the equilibria take too long to find.
MOST_EQUILIBRIUM_UNKNOWNS = 600
# These find how far the disturbance's box may grow, to a thousandth.
ENLARGEMENT_BISECTIONS = 14
# The tolerance on the logarithm of an S-lemma multiplier. Any multiplier gives a valid bound.
MULTIPLIER_TOLERANCE = 1e-5
# Where nothing limits a shift, a sampled point of the slid sets stops this many of their radii away.
FURTHEST_SAMPLED_SHIFT = 30.0
# Such a point stays this share inside the boundary, so that the back-off does not put it out of reach.
SAMPLED_DEPTH = 1e-8

# --- The example of an export ---

# Its steps where the problem has no scenario.
DEFAULT_EXAMPLE_STEPS = 50
# Its most steps, since their signals are written out in the source.
MOST_EXAMPLE_STEPS = 1000

# --- Rays ---

# Placing a set along several rays takes so many sweeps, which bounds the work of a fallback.
RAY_SWEEPS = 64
# A facet whose slope along a ray is below this share of the steepest is parallel to it.
PARALLEL_SHARE = 1e-9
