/* The path of a plan through the modes: the signals that are known, any backup trajectory, and then a guess.
 */
#include <string.h>

#include "controller.h"

/* The edge that leaves a mode with a signal, or -1. With an unknown signal it must be the only one. */
static int find_edge(const sh_tables *tables, int mode, int signal)
{
    int index = tables->modes[mode].first_edge;
    if (signal == SH_UNKNOWN_SIGNAL) return index >= 0 && tables->edges[index].sibling < 0 ? index : -1;
    while (index >= 0 && tables->edges[index].signal != signal) index = tables->edges[index].sibling;
    return index;
}

/* The edge that ends this step, or -1. */
SH_INLINE int first_edge(const sh_tables *tables, const sh_request *request)
{
    return find_edge(tables, request->mode, request->signals ? request->signals[0] : SH_UNKNOWN_SIGNAL);
}

SH_INLINE int is_given(const sh_request *request, int k)
{
    return request->signals && request->signals[k] != SH_UNKNOWN_SIGNAL;
}

static int is_path(const sh_tables *tables, const sh_request *request)
{
    int mode = request->mode;
    if (mode < 0 || mode >= tables->modes_count || first_edge(tables, request) < 0) return 0;
    for (int k = 0; k < tables->sizes.preview && is_given(request, k); k++) {
        const int index = find_edge(tables, mode, request->signals[k]);
        if (index < 0) return 0;
        mode = tables->edges[index].target;
    }
    return 1;
}

/* A transition is known if this step is given it, if an earlier step was, or if there is no other. Return
 * whether what is given agrees with what was known. */
static int read_preview(sh_controller *controller, const sh_request *request)
{
    const sh_tables *tables = TABLES(controller);
    sh_estimate *estimate = &controller->estimate;
    const int follows = estimate->edge >= 0 && tables->edges[estimate->edge].target == request->mode;
    /* With sets at every step, only the first signal has to come true. */
    int earlier = follows && !tables->sizes.every ? estimate->known - 1 : 0;
    int mode = request->mode, given = 1, agrees = 1, k = 0;
    for (; k < tables->sizes.preview; k++) {
        int edge = k < earlier ? estimate->preview[k + 1] : -1;
        given = given && is_given(request, k);
        if (given && edge >= 0 && tables->edges[edge].signal != request->signals[k]) earlier = agrees = 0;
        if (k >= earlier) edge = find_edge(tables, mode, given ? request->signals[k] : SH_UNKNOWN_SIGNAL);
        if (edge < 0) break;
        estimate->preview[k] = edge;
        mode = tables->edges[edge].target;
    }
    estimate->known = k;
    controller->mode = request->mode;
    if (!follows) controller->memory.age = 0;
    return agrees;
}

/* Give the problem its nodes, with or without the backup trajectory, and each stage its edge. */
static void lay_out_path(sh_controller *controller, int backup)
{
    const sh_tables *tables = TABLES(controller);
    sh_solver *solver = &controller->solver;
    sh_problem *problem = &solver->problem;
    const int known = controller->estimate.known, added = tables->sizes.stages - tables->sizes.horizon;
    if (has_backup(controller) && problem->side != (backup ? known + added : 0)) {
        problem->side = backup ? known + added : 0;
        problem->fork = known - 1;
        problem->horizon = backup ? tables->sizes.stages : tables->sizes.horizon;
        /* The solver counts on zeros between the nodes in its arrays, which lie together. */
        memset(solver->w, 0, (size_t)((char *)solver->cones - (char *)solver->w));
        solver_forget(solver);
        controller->has_dynamics = 0;
    }
    for (int k = 0; k < problem->horizon; k++) {
        const sh_mode_table *mode = mode_at(controller, k);
        const int edge = k < known                     ? controller->estimate.preview[k]
                         : k == known && SIDE(problem) ? mode->backup
                                                       : mode->nominal;
        if (edge != controller->path[k]) controller->has_dynamics = 0;
        controller->path[k] = edge;
    }
}
