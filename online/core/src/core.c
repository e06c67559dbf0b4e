/* The whole core as one translation unit, so that all but its public functions are static.
 * Each file uses those above it. */
#include "rows.c"
#include "cones.c"
#include "riccati.c"
#include "farkas.c"
#include "solver.c"
#include "check.c"
#include "rollout.c"
#include "pose.c"
#include "step.c"
