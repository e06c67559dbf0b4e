"""The tolerances that the guarantee rests on. docs/guarantee.md says why they must keep this order:

    CHECK_SLACK < FIRST_BACKOFF < LAST_BACKOFF < MARGINAL_SLACK <= STATE_TOLERANCE
    STATE_TOLERANCE < LEAST_LAW_MARGIN < LAW_MARGIN

Each is a fraction of a constraint's half-width or of a set's radius. The last part of this file has the
numerical thresholds that several modules share. No proof rests on those.
"""

# How far a rolled-out plan may pass a constraint, for rounding.
CHECK_SLACK = 1e-11

# How far sets may miss invariance and still be called marginal.
MARGINAL_SLACK = 1e-9

# How far a measured state may lie outside its safe set before a step, or the simulator, reports it.
STATE_TOLERANCE = 1e-9

# The solver sees every inequality backed off, which leaves the feedback room to undo
# rounding. The amount grows along the horizon, which leaves a shifted plan strictly feasible.
FIRST_BACKOFF, LAST_BACKOFF = 1e-10, 5e-10

# What the offline stage leaves to spare in every condition, wherever the system has that much to give.
LAW_MARGIN = 1e-6

# A plant that is sampled fast can contract only a little in a step. Its next states spare less, down to this.
LEAST_LAW_MARGIN = 1e-8

# How far the dynamics or a limit may depend on a ray, in scales for each scale along it. That is the rounding
# of sampling, and sets with such a ray are called marginal.
RAY_ROUNDING = 1e-13

# A limit this many scales from the physical origin doubles the tolerances, since its rounding grows too.
COARSE = 1e3

# A state that may grow for ever is measured in ever coarser doubles. For each scale from the origin, the
# tolerance on it gains this much, times the gain of the feedback. That is 36 roundings, since they add up.
STATE_ROUNDING = 4e-15

# It gains at most this, at which the roundings of a few steps take all of LAW_MARGIN.
COARSEST = 1e-5

# Beyond this many scales no step is guaranteed, since they then do so with no gain at all.
FARTHEST = 1e9

# Sets with no margin shrink only toward a point that a step moves by no more than its own rounding, in radii.
ROUNDED_EQUILIBRIUM = 1e-14

# A simplex of a polytope's law is flat if its width is below this share of its length. It gets no piece.
FLAT_SIMPLEX = 1e-9

# --- Shared numerical thresholds ---

# In scaled units, a smaller singular value or residual is the rounding of sampling and scaling.
RANK_TOLERANCE = 1e-10
