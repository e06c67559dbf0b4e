/* What is done between steps: laying out the workspace, starting again, and changing the cost. */
#include <stdint.h>
#include <string.h>

#include "controller.h"

#define ALIGNMENT BY_PRECISION(32, sizeof(void *))

/* An export is sized before a compiler has seen the core, by a word for each member of a struct. */
#define WORD (sizeof(void *) > sizeof(double) ? sizeof(void *) : sizeof(double))
#define SH_FITS(type, words) typedef char type##_fits_its_words[sizeof(type) <= words * WORD ? 1 : -1];
SH_STRUCT_WORDS(SH_FITS)

/* Where the lengths are constants, so is the place of each array. */
#if defined(__GNUC__) && defined(SH_TABLES)
#define SH_FOLDED static inline __attribute__((always_inline))
#else
#define SH_FOLDED static
#endif

/* Hands out consecutive pieces of the caller's memory. With no memory, it only counts. */
typedef struct {
    char *memory;
    size_t used;
} sh_arena;

SH_FOLDED void *take(sh_arena *arena, size_t count, size_t size)
{
    char *piece = arena->memory ? arena->memory + arena->used : NULL;
    arena->used += (count * size + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT;
    return piece;
}

SH_FOLDED void lay_out(sh_controller *controller, sh_arena *arena, const int *lengths)
{
#define SH_ARRAY(member, type) controller->member = take(arena, *lengths++, sizeof(type));
    SH_ARRAYS(SH_ARRAY)
}

static void lay_out_cones(sh_solver *solver, int count)
{
    const int state = PADDED(STATES(&solver->problem)), wide = PADDED(TERMINAL_WIDTH(&solver->problem));
    double *storage = solver->cone_storage;
    for (sh_cone_state *cone = solver->cones; cone < solver->cones + count; cone++) {
        sh_cone_vector *vectors[CONE_VECTORS] = {&cone->s,        &cone->z,   &cone->ds,   &cone->dz,
                                                 &cone->residual, &cone->aim, &cone->point};
        for (int i = 0; i < CONE_VECTORS; i++, storage += state) vectors[i]->tail = storage;
        for (int i = 0; i < 2; i++, storage += wide) cone->normals[i] = storage;
    }
}

static void lay_out_moving_rows(sh_controller *controller)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    const sh_problem *problem = PROBLEM(controller);
    double *storage = controller->moving_storage;
    const int last = 2 * (terminal_node(problem) + 1);
    controller->check.set_rows = &controller->moving_rows[last];
    for (int i = 0; i <= last; i++) {
        const int node = i < last ? i / 2 : terminal_node(problem), slacks = i % 2 * slack_count(controller);
        const int count =
            node == terminal_node(problem) ? sizes->set_rows : moving_count(controller) + slacks;
        const int width = width_of(problem, node), size = PADDED(count) * PADDED(width);
        controller->moving_rows[i] = (sh_rows){.matrix = storage,
                                               .columns = storage + size,
                                               .limit = storage + 2 * size,
                                               .tolerance_unit = storage + 2 * size + PADDED(count),
                                               .disturbance = controller->no_disturbance,
                                               .count = count,
                                               .end = width};
        storage += 2 * size + 2 * PADDED(count);
    }
}

static void take_weights(sh_controller *controller, const sh_weights *weights)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    copy(controller->weight, weights->weight, sizes->terms * PADDED(sizes->terms));
    copy(controller->reference, weights->reference, sizes->terms);
    copy(controller->linear, weights->linear, sizes->terms);
    copy(controller->terminal, weights->terminal, sizes->terminals * sizes->n * PADDED(sizes->n));
    prepare_cost(controller);
}

SH_API size_t sh_workspace_size(const int *lengths)
{
    sh_controller counted;
    sh_arena arena = {NULL, 0};
    take(&arena, 1, sizeof counted);
    lay_out(&counted, &arena, lengths);
    return ALIGNMENT + arena.used;
}

SH_API sh_controller *sh_init(const sh_tables *tables, const int *lengths, void *workspace, size_t size)
{
    const sh_sizes *sizes = &tables->sizes;
    if (!workspace || size < sh_workspace_size(lengths)) return NULL;
    sh_arena arena = {(char *)memset(workspace, 0, size) + (0 - (uintptr_t)workspace) % ALIGNMENT, 0};
    sh_controller *controller = take(&arena, 1, sizeof *controller);
    sh_problem *problem = PROBLEM(controller);
    controller->tables = tables;
    problem->n = sizes->n;
    problem->m = sizes->m;
    problem->d = sizes->d;
    problem->horizon = sizes->stages;
    problem->side = sizes->side;
    problem->fork = sizes->preview - 1;
    lay_out(controller, &arena, lengths);
    lay_out_cones(&controller->solver, sizes->cones);
    if (has_moving_limits(controller)) lay_out_moving_rows(controller);
    take_weights(controller, &tables->cost.weights);
    controller->terminal_follows = tables->cost.terminal_follows;
    controller->default_weights = tables->cost.default_weights;
    copy(controller->estimate.initial, tables->initial, sizes->n);
    sh_reset(controller, NULL, NULL);
    return controller;
}

SH_API int sh_reset(sh_controller *controller, const double *state, const double *previous_input)
{
    const sh_tables *tables = TABLES(controller);
    sh_estimate *estimate = &controller->estimate;
    if ((state && !all_finite(state, tables->sizes.states)) ||
        (previous_input && !all_finite(previous_input, tables->sizes.inputs)))
        return -1;
    for (int i = 0; i < tables->sizes.n; i++) {
        const int input = (int)tables->remembered_input[i];
        if (state && i < tables->sizes.states) estimate->initial[i] = state[i];
        if (previous_input && input >= 0) estimate->initial[i] = previous_input[input];
        estimate->drift[i] = estimate->bias[i] = estimate->lag[i] = estimate->beyond_box[i] = 0.0;
    }
    fill(estimate->learned_load, 0.0, tables->sizes.forecasts);
    fill(estimate->forecast_load, 0.0, tables->sizes.forecasts);
    lift_limits(controller, controller->memory.accepted);
    estimate->edge = -1;
    estimate->excess = 0.0;
    estimate->recovering = estimate->guessed = estimate->guaranteed = controller->memory.age = 0;
    estimate->known = controller->memory.backed_steps = 0;
    solver_restart(&controller->solver);
    return 0;
}

/* One square block of a weight, or with `height` 1, one part of a vector. */
typedef struct {
    const double *from;
    double *to;
    int height, width, stride;
} sh_part;

static int is_usable(const sh_part *part)
{
    for (int i = 0; part->stride && i < part->height; i++)
        if (part->from[i * (part->width + 1)] < 0.0) return 0;
    return part->width && all_finite(part->from, part->height * part->width);
}

SH_API int sh_set_cost(sh_controller *controller, const sh_cost_change *change)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    const int states = sizes->states, inputs = sizes->inputs, outputs = sizes->outputs,
              changes = sizes->changes;
    const int side = PADDED(sizes->terms), size = sizes->n * PADDED(sizes->n);
    double *weight = controller->weight, *reference = controller->reference;
    const int follows = controller->terminal_follows && !change->terminal_weight;
    const double *terminal = follows ? change->state_weight : change->terminal_weight;
    const sh_part parts[] = {
        {change->state_weight, weight, states, states, side},
        {change->input_weight, weight + states * (side + 1), inputs, inputs, side},
        {change->output_weight, weight + (outputs ? states + inputs : 0) * (side + 1), outputs, outputs,
         side},
        {change->input_change_weight, weight + (changes ? states + inputs + outputs : 0) * (side + 1),
         changes, changes, side},
        {terminal, controller->terminal, states, states, PADDED(sizes->n)},
        {change->state_reference, reference, 1, states, 0},
        {change->input_reference, reference + states, 1, inputs, 0},
        {change->output_reference, reference + states + inputs, 1, outputs, 0},
        {change->state_linear, controller->linear, 1, states, 0},
        {change->input_linear, controller->linear + states, 1, inputs, 0},
    };
    const sh_part *end = parts + sizeof parts / sizeof *parts;
    for (const sh_part *part = parts; part < end; part++)
        if (part->from && !is_usable(part)) return -1;

    /* The soft limits are the last terms. */
    const int first_soft = states + inputs + outputs + changes, softs = sizes->terms - first_soft;
    for (int i = 0; change->soft_weights && i < softs; i++)
        if (!(change->soft_weights[i] >= 0.0 && change->soft_weights[i] < HUGE_VAL)) return -1;
    if (change->soft_weights && !softs) return -1;

    int given = 0;
    for (const sh_part *part = parts; part < end; part++) given += part->from != NULL;
    if (given) {
        drop_default_weights(controller, given == !!change->state_linear + !!change->input_linear);
        controller->default_weights = 0;
    }

    int weighs = change->soft_weights != NULL;
    for (int i = 0; weighs && i < softs; i++) weight[(first_soft + i) * (side + 1)] = change->soft_weights[i];
    if (terminal) fill(controller->terminal, 0.0, size);
    for (const sh_part *part = parts; part < end; part++) {
        weighs |= part->from && part->stride;
        /* Only the symmetric part of a weight counts. */
        for (int i = 0; part->from && i < part->height; i++)
            for (int j = 0; j < part->width; j++)
                part->to[i * part->stride + j] =
                    part->stride ? 0.5 * (part->from[i * part->width + j] + part->from[j * part->width + i])
                                 : part->from[j];
    }
    if (terminal) weigh_offsets(TABLES(controller), controller->terminal);
    for (int i = 1; terminal && i < sizes->terminals; i++)
        copy(controller->terminal + i * size, controller->terminal, size);
    controller->terminal_follows = follows;
    controller->has_gradients = 0;
    if (weighs) prepare_cost(controller);
    return 0;
}
