/* One step: read the request, update the estimate, find a plan that passes the check, and return its input.
 * docs/guarantee.md has the proof, and controller.h says what an attempt is. */
#include "controller.h"

typedef enum {
    PROBE, /* solve, but set the plan aside if the terminal set holds it back */
    KEEP,  /* take that plan after all */
    SOLVE,
    FALL_BACK
} sh_action;

/* What a step tries, in this order, until a plan passes the check. It skips what does not apply to it:
 * RESUMED is for nominal sets, which have a tube's table, and SHORTENED for robust ones. With no uncertainty
 * and no backup trajectory, only SOLVE and FALL_BACK of {FRESH, 0} are left. */
/* clang-format off */
static const struct { unsigned char action, tube, backup; } ATTEMPTS[] = {
    /* action   tube       backup */
    {PROBE,     FRESH,     0},
    {SOLVE,     FRESH,     1},
    {KEEP,      FRESH,     0},
    {SOLVE,     RESUMED,   1},
    {SOLVE,     FRESH,     0},
    {SOLVE,     RESUMED,   0},
    {SOLVE,     SHORTENED, 0},
    /* The last plan comes first, in the problem where it is proved already. */
    {FALL_BACK, RESUMED,   0},
    {FALL_BACK, FRESH,     0},
    {FALL_BACK, SHORTENED, 0},
    {FALL_BACK, RESUMED,   1},
    {FALL_BACK, FRESH,     1},
};
/* clang-format on */

/* What a step has found out about its assumptions and its plan. */
typedef struct {
    int checked;           /* a plan passed the check, or is proved by an earlier one */
    int unclipped;         /* the tube's feedback left the input within its limits */
    int starts_safely;     /* the plant is within its limits now */
    int forecast_in_box;   /* the disturbances are as declared, as far as they are known */
    int estimate_in_bound; /* its error is at most what the tube allows for */
    int resolved;          /* the state is near enough to the origin for its doubles to locate it */
    int gave_up_limits;    /* no plan keeps the moving limits that were accepted */
} sh_findings;

SH_INLINE int is_proved(sh_findings found)
{
    return found.checked && found.unclipped && found.starts_safely && found.forecast_in_box &&
           found.estimate_in_bound && found.resolved;
}

/* Why a plan that passed the check is not guaranteed. A cause comes before what it may lead to. */
SH_INLINE sh_lapse lapse_of(sh_findings found)
{
    if (!found.resolved) return SH_TOO_FAR;
    if (!found.estimate_in_bound) return SH_ESTIMATE_IN_DOUBT;
    if (!found.forecast_in_box) return SH_FORECAST_NOT_AS_DECLARED;
    if (found.gave_up_limits) return SH_LIMITS_GIVEN_UP;
    if (!found.starts_safely) return SH_UNSAFE_START;
    return found.unclipped ? SH_NO_LAPSE : SH_FEEDBACK_CLIPPED;
}

/* Only sets that last give a guarantee. */
SH_INLINE int is_guaranteed(const sh_tables *tables, sh_findings found)
{
    return tables->guarantees && is_proved(found) && !found.gave_up_limits;
}

/* How far a step has got through ATTEMPTS. */
typedef struct {
    int may_solve, probed;
    /* The solver's plan passed the check, and waits in the controller unless a later attempt gives one. */
    enum { NO_PLAN, HELD_BACK, LATE } waiting;
    sh_attempt waiting_attempt;
} sh_search;

static int is_due(const sh_controller *controller, const sh_search *search, sh_action action,
                  sh_attempt attempt)
{
    const int is_plain = attempt.tube == FRESH && !attempt.backup;
    switch (action) {
    case PROBE:
        return search->may_solve && has_backup(controller) && !controller->memory.backed_steps;
    case KEEP:
        return has_backup(controller) && search->waiting == HELD_BACK;
    case SOLVE:
        return search->may_solve && !(is_plain && search->probed) && applies(controller, attempt);
    default:
        return attempt.limits != PLANNED_LIMITS && applies(controller, attempt);
    }
}

/* Solve the posed attempt. Return whether its plan is the step's. */
static int solves(sh_controller *controller, const sh_request *request, sh_action action, sh_search *search,
                  sh_result *result)
{
    sh_outcome outcome = solve_and_check(controller, request, result);
    search->probed |= action == PROBE;
    if (outcome == SH_SOLVED) {
        /* A fallback goes before a late plan, so that the input does not depend on how late that was. */
        const int is_late = is_past(&request->deadline) && search->waiting != HELD_BACK;
        if (!is_late && !(action == PROBE && is_held_back(&controller->solver))) return 1;
        search->waiting = is_late ? LATE : HELD_BACK;
        search->waiting_attempt = controller->attempt;
        if (is_late) outcome = SH_OUT_OF_TIME;
    }
    search->may_solve = outcome != SH_OUT_OF_TIME && outcome != SH_SKIPPED;
    /* The caller asked for the FRESH problem, so another's failure is not the one to report. */
    if (controller->attempt.tube == FRESH || !search->may_solve) result->outcome = outcome;
    return 0;
}

/* Go through ATTEMPTS under some limits. Return where the plan came from, or SH_BEST_EFFORT if none passes.
 */
static sh_status find_plan(sh_controller *controller, const sh_request *request, sh_hard_limits limits,
                           sh_result *result)
{
    sh_search search = {.may_solve = request->max_iterations > 0};
    result->outcome = SH_ITERATION_LIMIT; /* stands if no iteration is allowed */
    for (size_t i = 0; i < sizeof ATTEMPTS / sizeof *ATTEMPTS; i++) {
        const sh_action action = (sh_action)ATTEMPTS[i].action;
        const sh_attempt attempt = {limits, (sh_tube_start)ATTEMPTS[i].tube, ATTEMPTS[i].backup};
        if (!is_due(controller, &search, action, attempt)) continue;
        pose_attempt(controller, request, attempt);
        if (action == FALL_BACK) {
            const sh_status status = fall_back(controller);
            if (status != SH_BEST_EFFORT) return status;
        } else if (action == KEEP || solves(controller, request, action, &search, result)) {
            /* A change between the two problems costs each its warm start, so the backup stays for a while.
             */
            if (search.probed && attempt.backup)
                controller->memory.backed_steps = TABLES(controller)->sizes.stages;
            result->outcome = SH_SOLVED;
            remember_checked(controller);
            return SH_FROM_SOLVER;
        }
    }
    if (search.waiting == NO_PLAN) return SH_BEST_EFFORT;
    /* No fallback passes, so a late plan is better than a best effort. */
    pose_attempt(controller, request, search.waiting_attempt);
    remember_checked(controller);
    return SH_FROM_SOLVER;
}

/* Find a plan under each of the sh_hard_limits in turn. Without any, make a best effort. */
static sh_status choose_plan(sh_controller *controller, const sh_request *request, sh_result *result)
{
    for (sh_hard_limits limits = GIVEN_LIMITS;; limits = (sh_hard_limits)(limits + 1)) {
        /* Without sets there is nothing beyond the plan. */
        if (limits == PLANNED_LIMITS && !TABLES(controller)->sizes.terminal_step) continue;
        if (limits == NO_LIMITS) lift_limits(controller, controller->memory.accepted);
        const sh_status status = find_plan(controller, request, limits, result);
        if (status != SH_BEST_EFFORT) return status;
        const sh_limits hard = limits == GIVEN_LIMITS ? controller->limits : controller->memory.accepted;
        if (has_moving_limits(controller) && (limits == PLANNED_LIMITS || limits_bind(controller, hard)))
            continue;
        pose_attempt(controller, request, (sh_attempt){limits, FRESH, 0});
        make_best_effort(controller, request, result);
        return SH_BEST_EFFORT;
    }
}

/* Whether the next step may go on from this step's plan without checking it anew. A tube from the table is
 * carried on, so it needs all that this step proves. A tube along the path starts anew, and needs only the
 * disturbance in its box, unless its rounding is bounded only for a start within the limits. */
SH_INLINE int stays_trusted(const sh_controller *controller, sh_findings found)
{
    const int needs_all = has_tube_table(controller) || TABLES(controller)->rounding_margin > 0.0;
    return needs_all ? is_proved(found) : found.forecast_in_box;
}

SH_API int sh_step(sh_controller *controller, const sh_request *request, sh_result *result)
{
    const sh_tables *tables = TABLES(controller);
    sh_memory *memory = &controller->memory;
    sh_findings found = {0};
    const double *passed_on = NULL;

    /* Read the request, and estimate the state. */
    if (!is_valid(controller, request)) return -1;
    const int as_previewed = read_preview(controller, request);
    lay_out_path(controller, memory->backed_steps > 0);
    read_forecast(controller, request);
    found.forecast_in_box = is_in_box(controller, request);
    if (has_moving_limits(controller)) read_limits(controller, request);
    const sh_reading reading = update_estimate(controller, request);
    found.resolved = is_resolved(controller);
    found.estimate_in_bound = controller->estimate.excess <= tables->observer.allowed;
    /* With sensors the last plan's tube holds the true state, while the estimate may come nearer to a limit.
     */
    const int in_tube =
        has_tube_table(controller) && tables->sizes.measurements && memory->age && memory->trusted;

    /* Find a plan. */
    *result = (sh_result){.input = controller->input,
                          .inputs = edge_at(controller, 0)->inputs,
                          .status = SH_REJECTED,
                          .outcome = SH_SKIPPED,
                          .as_expected = reading.as_expected && as_previewed,
                          .estimate = controller->estimate.state,
                          .excess = controller->estimate.excess};
    pose_first_attempt(controller, request);
    if (reading.usable)
        result->status = choose_plan(controller, request, result);
    else
        plan_blindly(controller);
    found.checked = result->status != SH_BEST_EFFORT && result->status != SH_REJECTED;
    found.gave_up_limits = controller->attempt.limits == NO_LIMITS;
    const int keeps_given = found.checked && !has_soft_limits(controller);

    /* Take its input. */
    if (keeps_given && WANTED(request) && try_wanted(controller, WANTED(request)))
        passed_on = WANTED(request);
    if (found.checked) {
        /* This comes first, since follow_nominal_plan overwrites the nominal plan. */
        if (has_tube_table(controller)) remember_nominal_state(controller);
        found.unclipped = 1;
        if (is_resumed(controller)) found.unclipped = follow_nominal_plan(controller);
        found.starts_safely = in_tube || starts_safely(controller);
    }
    write_input(controller, passed_on, found.checked);
    result->guaranteed = is_guaranteed(tables, found);
    result->lapse = lapse_of(found);
    result->limits_kept = keeps_given || !limits_bind(controller, controller->limits);

    /* Keep what the next step needs. */
    const int was_backed = result->outcome == SH_SOLVED && controller->attempt.backup;
    if (has_backup(controller)) memory->backed_steps = was_backed ? memory->backed_steps - 1 : 0;
    if (!stays_trusted(controller, found)) memory->trusted = 0;
    if (tables->sizes.terminal_step)
        carry_limits_over(controller, result->limits_kept ? controller->limits : memory->accepted);
    if (tables->sizes.rays) translate_memory(controller);
    note_step(controller, request, result->guaranteed);
    return 0;
}
