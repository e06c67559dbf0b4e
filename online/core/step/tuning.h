/* The step's tuning constants, each with its reason. No guarantee rests on them. Those that the Python step
 * has too are in online/tuning.py, under the same names. The solver's are at the top of its files. */
#ifndef SH_TUNING_H
#define SH_TUNING_H

/* --- Values that could overflow --- */

/* A measurement that would move the estimate this many scales counts as missing. */
#define WILDEST_UPDATE 1e6
/* A forecast is clipped to this many half-widths of its box, since the estimate learns from it. */
#define WILDEST_FORECAST 1e6
/* A larger scaled input is replaced by one that is known to keep the limits. */
#define WILDEST_INPUT BY_PRECISION(1e100, 1e15)
/* The excess of the estimate's error stops growing here, so that it stays finite and can decay again. */
#define LARGEST_EXCESS BY_PRECISION(1e150, 1e18)
/* Beside a longer normal, 1e20 would be an ordinary limit. What stands for infinity then grows with it. */
#define LONG_NORMAL 1e10

/* --- Back-offs and rounding --- */

/* A bound on rounding is this many times what a solver usually meets, and its back-off need cover only that.
 */
#define WORST_OVER_USUAL_ROUNDING 8.0
/* The first input needs no margin for feedback, so its rows keep only this share of their back-off. */
#define FIRST_ROWS_SHARE 0.3
/* The rows on the scale and shift keep this many last back-offs, so that the slid laws make a feasible plan.
 */
#define SCALE_SHIFT_BACKOFFS 2.0
/* Feedback may use this share of the check's slack. An unstable plant needs it, to undo rounding. */
#define USED_SLACK 0.99
/* An input within this share of the check's slack of a bound is saturated, and is returned as the very bound.
 */
#define SATURATED_SHARE 0.1

/* --- Limits that come too late --- */

/* The price of an excess, over the cost's slope. It must outweigh the cost, yet leave that some digits. */
#define EXCESS_PRICE 1e4
/* The terminal constraint gains a slack and a back-off for each so many scales of the state from the origin.
 */
#define SCALES_PER_SLACK 500
/* With more, a plan could end further outside its set than a fallback accepts. */
#define MOST_EXTRA_SLACKS 24

/* --- Rays --- */

/* Placing a set along several rays takes so many sweeps, which bounds the work of a fallback. */
#define RAY_SWEEPS 64
/* A facet whose slope along a ray is below this share of the steepest is parallel to it. */
#define PARALLEL_SHARE 1e-9

/* --- Wolfe's method, which decides whether a step was as expected --- */

/* It ends after a few rounds for each point that it can hold. This bounds its work where rounding cycles. */
#define MOST_ROUNDS_PER_POINT 8
/* A point depends on the others if they leave only this share of its squared length, as rounding can. */
#define DEPENDENT_SQUARE BY_PRECISION(1e-24, 1e-10)

#endif
