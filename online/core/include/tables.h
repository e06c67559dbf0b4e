/* A controller's constant data, and the arrays in its workspace. `make tables` writes this file from
 * schema.py and tables/workspace.py, which explain it.
 * The last axis of every array is padded with zeros, as PADDED says. */
/* clang-format off */
#ifndef SH_TABLES_H
#define SH_TABLES_H

#define SH_TABLES_FINGERPRINT 1873924511
#define MOST_MEMBERS 64
#define CONE_VECTORS 7

#define SH_STRUCT_WORDS(X) \
    X(sh_node, 2) \
    X(sh_block, 5) \
    X(sh_posed_cone, 6) \
    X(sh_cone_state, 22) \
    X(sh_rows, 8) \
    X(sh_controller, 197)

#define SH_ARRAYS(X) \
    X(solver.problem.nodes, sh_node) \
    X(solver.problem.start, double) \
    X(solver.problem.offsets, double) \
    X(solver.problem.linear, double) \
    X(solver.problem.sign, double) \
    X(solver.problem.backed_off, double) \
    X(solver.problem.relaxed, double) \
    X(solver.problem.slack, double) \
    X(solver.problem.blocks, sh_block) \
    X(solver.problem.cones, sh_posed_cone) \
    X(solver.w, double) \
    X(solver.dw, double) \
    X(solver.cost_gradient, double) \
    X(solver.gradient, double) \
    X(solver.kept, double) \
    X(solver.diagonal, double) \
    X(solver.gains, double) \
    X(solver.inverse_pivots, double) \
    X(solver.feedforward, double) \
    X(solver.dampings, double) \
    X(solver.roots, double) \
    X(solver.step, double) \
    X(solver.direction, double) \
    X(solver.hessian, double) \
    X(solver.product, double) \
    X(solver.joint, double) \
    X(solver.forked, double) \
    X(solver.terminal, double) \
    X(solver.scratch[0], double) \
    X(solver.scratch[1], double) \
    X(solver.scratch[2], double) \
    X(solver.weight, double) \
    X(solver.s, double) \
    X(solver.inverse, double) \
    X(solver.aim, double) \
    X(solver.z, double) \
    X(solver.dz, double) \
    X(solver.residual, double) \
    X(solver.last_active, double) \
    X(solver.ds, double) \
    X(solver.working.rows, int) \
    X(solver.working.basis, double) \
    X(solver.working.triangle, double) \
    X(solver.working.lengths, double) \
    X(solver.working.change, double) \
    X(solver.working.unmet, double) \
    X(solver.working.scratch, double) \
    X(solver.one_cone.rows, double) \
    X(solver.one_cone.projected, double) \
    X(solver.one_cone.root, double) \
    X(solver.one_cone.factor, double) \
    X(solver.one_cone.scratch, double) \
    X(solver.cones, sh_cone_state) \
    X(solver.cone_storage, double) \
    X(estimate.initial, double) \
    X(estimate.state, double) \
    X(estimate.drift, double) \
    X(estimate.bias, double) \
    X(estimate.lag, double) \
    X(estimate.beyond_box, double) \
    X(estimate.learned_load, double) \
    X(estimate.forecast_load, double) \
    X(estimate.stage, double) \
    X(estimate.forecast, double) \
    X(estimate.preview, int) \
    X(frame.counts, double) \
    X(frame.origin, double) \
    X(memory.plan, double) \
    X(memory.scale_shift, double) \
    X(memory.forecast, double) \
    X(memory.feedback, double) \
    X(memory.nominal_state, double) \
    X(memory.unplanned_shares, double) \
    X(memory.accepted.bounds, double) \
    X(memory.accepted.normals, double) \
    X(memory.path, int) \
    X(weight, double) \
    X(reference, double) \
    X(linear, double) \
    X(terms[1], double) \
    X(terms[2], double) \
    X(terms[0], double) \
    X(terminal, double) \
    X(curvatures, double) \
    X(hessians, double) \
    X(no_curvature, double) \
    X(aim, double) \
    X(path, int) \
    X(scaled_estimate, double) \
    X(input, double) \
    X(given, double) \
    X(completed, double) \
    X(held, double) \
    X(recalled, double) \
    X(feedback, double) \
    X(plan, double) \
    X(trial, double) \
    X(limits.bounds, double) \
    X(limits.normals, double) \
    X(moving_rows, sh_rows) \
    X(moving_storage, double) \
    X(moving_row, double) \
    X(no_disturbance, double) \
    X(check.image, double) \
    X(check.tail, double) \
    X(scratch[0], double) \
    X(scratch[1], double) \
    X(scratch[2], double) \
    X(shifted, double) \
    X(row_scratch[0], double) \
    X(row_scratch[1], double) \
    X(tightening, double) \
    X(unplanned_shares, double) \
    X(generators, double) \
    X(cone_offsets, double) \
    X(move, double) \
    X(forecast_effect, double) \
    X(held_drift, double) \
    X(average_load, double) \
    X(last_forecast, double) \
    X(corral, double)

typedef struct {
    int n;
    int m;
    int d;
    int p;
    int horizon;
    int preview;
    int stages;
    int side;
    int terminal_step;
    int last_terminal_step;
    int states;
    int inputs;
    int outputs;
    int changes;
    int measurements;
    int forecasts;
    int terms;
    int terminals;
    int move;
    int rays;
    int translations;
    int models;
    int safe_rows;
    int member_rows;
    int actuator_rows;
    int joint_rows;
    int robust_rows;
    int growth_rows;
    int terminal_rows;
    int slide_rows;
    int cones;
    int directions;
    int bounded;
    int half_spaces;
    int instants;
    int set_rows;
    int every;
    int path_feedback;
} sh_sizes;

typedef struct {
    const double *lower;
    const double *upper;
    const double *lower_tolerance_unit;
    const double *upper_tolerance_unit;
} sh_box;

typedef struct {
    const double *matrix;
    const double *limit;
    const double *tolerance_unit;
    const double *disturbance;
    int count;
    int first;
    int end;
    const double *columns;
} sh_rows;

typedef struct {
    const double *tail;
    const double *offset;
    const double *disturbance;
    const double *head;
    double limit;
    double tolerance_unit;
    const double *columns;
    const double *gram;
} sh_cone;

typedef struct {
    const sh_rows *rows;
    const sh_cone *cones;
    int cones_count;
} sh_constraints;

typedef struct {
    const double *center;
    const double *pairs;
    int rounded;
    int input_class;
    int count;
} sh_outline;

typedef struct {
    const double *moves;
    sh_rows rows;
    const double *guess;
    const double *origin;
    const sh_outline *outlines;
    int outlines_count;
    const double *along_rays;
} sh_slide;

typedef struct {
    const double *shift;
    const double *scale;
    const double *terms;
    const double *present;
} sh_cost_view;

typedef struct {
    int dimension;
    int nominal;
    int first_edge;
    int backup;
    const double *shift;
    const double *scale;
    const sh_box *safe;
    const sh_rows *safe_rows;
    const double *safe_directions;
    const sh_constraints *member;
    const double *center_offset;
    const sh_slide *slide;
    const double *along_translations;
    const sh_cost_view *view;
    int terminal_index;
    const double *steady;
    const double *center;
    const double *steering_hessian;
    const double *regulator_hessian;
} sh_mode_table;

typedef struct {
    const double *matrix;
    const double *offset;
    const double *disturbance;
    const double *columns;
} sh_map;

typedef struct {
    const double *center;
    const double *offset;
    const double *gains;
    const double *selectors;
    int pieces;
} sh_piecewise_law;

typedef struct {
    int source;
    int target;
    int signal;
    int sibling;
    int inputs;
    int own_inputs;
    const double *shift;
    const double *scale;
    const double *least;
    const double *greatest;
    const double *least_change;
    const double *greatest_change;
    const sh_box *allowed;
    const sh_rows *actuator;
    const sh_rows *joint;
    const double *actuator_directions;
    const double *joint_directions;
    const sh_map *dynamics;
    const double *applied_columns;
    const sh_map *mismatches;
    int mismatches_count;
    const double *disturbance_inverse;
    const double *plant_disturbance;
    const double *forecast_column;
    const double *disturbance_middle;
    const double *disturbance_width;
    const double *forecast_lower;
    const double *forecast_upper;
    const double *forecast_effects;
    const double *forecast_lack;
    const double *tube_shares;
    const double *measured;
    const double *feedforward;
    const sh_rows *robust;
    const sh_constraints *growth;
    const double *ball;
    const sh_constraints *terminal;
    const sh_constraints *one_step_terminal;
    const sh_piecewise_law *law;
    int input_class;
    const double *feedback;
    const double *observer_gain;
    const sh_rows *observer_limits;
    const double *bias_gain;
    const double *load_finder;
    const sh_cost_view *view;
    const double *steering;
    const double *steady;
    const double *inner;
} sh_edge_table;

typedef struct {
    const double *weight;
    const double *reference;
    const double *linear;
    const double *terminal;
} sh_weights;

typedef struct {
    const double *columns;
    const double *masks;
    sh_weights weights;
    int offset_free;
    double learning_rate;
    int terminal_follows;
    int default_weights;
} sh_cost_table;

typedef struct {
    const double *matrix;
    const double *first_innovation;
    double decay;
    double guaranteed_decay;
    double growth;
    double jump;
    double allowed;
    const double *error_bound;
    const double *spread;
} sh_observer_table;

typedef struct {
    const double *base;
    const double *responses;
    const double *largest;
} sh_tube_table;

typedef struct {
    const double *quantities;
    const double *starts_now;
    const double *normals;
    const double *directions;
    int first_slack;
    int has_radius;
    double tolerance_growth;
    double tolerance_unit;
} sh_moving_table;

typedef struct {
    sh_sizes sizes;
    const sh_mode_table *modes;
    int modes_count;
    const sh_edge_table *edges;
    int edges_count;
    sh_cost_table cost;
    sh_observer_table observer;
    sh_tube_table tube;
    sh_moving_table moving;
    const double *rays;
    double ray_rounding;
    const double *translations;
    const double *translation_finder;
    double state_rounding;
    double coarsest;
    double farthest;
    const double *initial;
    const double *remembered_input;
    const double *previous_state;
    sh_box last_inputs;
    const double *steering_hessian;
    const double *regulator_hessian;
    int guarantees;
    int tight;
    double allowed_excess;
    double check_slack;
    double state_tolerance;
    double first_backoff;
    double last_backoff;
    double prediction_tolerance;
    double rounding_margin;
} sh_tables;

#endif
