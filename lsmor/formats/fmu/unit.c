/* A linear model as an FMI 2.0 unit, for Model Exchange and for Co-Simulation. Written by lsmor.

       E x' = A x + B u,   y = C x + D u,   each matrix = its first term + the sum of parameter * its term.

   model.h holds the sizes and the terms. This file needs the C library alone, without its mathematics. */

#include <stdlib.h>
#include <string.h>

#include "model.h"

/* The value references. The first five runs are one array. */
enum {
    FIRST_INPUT = 0,
    FIRST_PARAMETER = FIRST_INPUT + INPUTS,
    FIRST_STATE = FIRST_PARAMETER + PARAMETERS,
    FIRST_RATE = FIRST_STATE + STATES,
    FIRST_OUTPUT = FIRST_RATE + STATES,
    VARIABLES = FIRST_OUTPUT + OUTPUTS
};
enum { WIDTH = STATES + INPUTS, FLOW_WIDTH = STATES + 2 * INPUTS, TAYLOR_TERMS = 14 };

/* The standard's types, so that the unit compiles without its headers. */
typedef enum { fmi2OK, fmi2Warning, fmi2Discard, fmi2Error } fmi2Status;
typedef unsigned int Reference;
typedef struct {
    void (*logger)(void *environment, const char *name, fmi2Status, const char *category, const char *format, ...);
    void *(*allocate)(size_t, size_t);
    void (*release)(void *);
    void (*step_finished)(void *, fmi2Status);
    void *environment;
} Callbacks;
typedef struct {
    int needs_new_discrete_states, terminate, nominals_changed, states_changed, has_next_event;
    double next_event;
} EventInfo;

/* An importer that links several units statically gives each a prefix. */
#define PASTE(first, second) first##second
#define JOIN(first, second) PASTE(first, second)
#ifdef FMI2_FUNCTION_PREFIX
#define NAME(function) JOIN(FMI2_FUNCTION_PREFIX, function)
#else
#define NAME(function) function
#endif
#if defined(_WIN32) && !defined(FMI2_FUNCTION_PREFIX)
#define EXPORTED __declspec(dllexport)
#elif defined(__GNUC__)
#define EXPORTED __attribute__((visibility("default")))
#else
#define EXPORTED
#endif
#define FUNCTION(name) EXPORTED fmi2Status NAME(name)

/* All that a saved state holds. C has no empty arrays, so those that may be have a spare entry. */
typedef struct {
    double values[VARIABLES], input_rates[INPUTS];
} Snapshot;

typedef struct {
    Snapshot now;
    int has_matrices, has_results;
    double step; /* that `flow` is for, or 0 */
    double dynamics[STATES * WIDTH + 1]; /* E^-1 [A B] */
    double observation[OUTPUTS * WIDTH]; /* [C D] */
    double flow[STATES * FLOW_WIDTH + 1], work[2][STATES * FLOW_WIDTH + 1];
    Callbacks callbacks;
    char *name;
} Unit;

static double size_of(double value) { return value < 0 ? -value : value; }

static fmi2Status fail(Unit *unit, const char *cause) {
    if (unit->callbacks.logger)
        unit->callbacks.logger(unit->callbacks.environment, unit->name, fmi2Error, "logStatusError", "%s", cause);
    return fmi2Error;
}

static void combine(const Unit *unit, const double *terms, size_t entries, double *sum) {
    size_t entry;
    int term;
    memcpy(sum, terms, entries * sizeof(double));
    for (term = 1; term <= PARAMETERS; term++)
        for (entry = 0; entry < entries; entry++)
            sum[entry] += unit->now.values[FIRST_PARAMETER + term - 1] * terms[term * entries + entry];
}

/* dynamics = E^-1 dynamics, by Gauss-Jordan elimination with row exchanges. Returns 0 if E is singular. */
static int divide_by_mass(double *E, double *dynamics) {
    int pivot, row, column;
    for (pivot = 0; pivot < STATES; pivot++) {
        int best = pivot;
        for (row = pivot; row < STATES; row++)
            if (size_of(E[row * STATES + pivot]) > size_of(E[best * STATES + pivot]))
                best = row;
        const double divisor = E[best * STATES + pivot];
        if (divisor == 0)
            return 0;
        for (column = 0; column < STATES + WIDTH; column++) {
            double *matrix = column < STATES ? E + column : dynamics + column - STATES;
            const int width = column < STATES ? STATES : WIDTH;
            const double entry = matrix[best * width] / divisor;
            matrix[best * width] = matrix[pivot * width];
            matrix[pivot * width] = entry;
        }
        for (row = 0; row < STATES; row++) {
            const double factor = row == pivot ? 0 : E[row * STATES + pivot];
            for (column = 0; factor != 0 && column < STATES; column++)
                E[row * STATES + column] -= factor * E[pivot * STATES + column];
            for (column = 0; factor != 0 && column < WIDTH; column++)
                dynamics[row * WIDTH + column] -= factor * dynamics[pivot * WIDTH + column];
        }
    }
    return 1;
}

static fmi2Status update_matrices(Unit *unit) {
    if (unit->has_matrices)
        return fmi2OK;
    combine(unit, E_TERMS, (size_t)STATES * STATES, unit->work[0]);
    combine(unit, AB_TERMS, (size_t)STATES * WIDTH, unit->dynamics);
    combine(unit, CD_TERMS, (size_t)OUTPUTS * WIDTH, unit->observation);
    if (!divide_by_mass(unit->work[0], unit->dynamics))
        return fail(unit, "the mass matrix is singular at these parameters");
    unit->has_matrices = 1;
    unit->step = 0;
    return fmi2OK;
}

static double dot(const double *first, const double *second, int length) {
    double sum = 0;
    while (length-- > 0)
        sum += *first++ * *second++;
    return sum;
}

static fmi2Status update_results(Unit *unit) {
    double *values = unit->now.values;
    int row;
    if (unit->has_results)
        return fmi2OK;
    if (update_matrices(unit) != fmi2OK)
        return fmi2Error;
    for (row = 0; row < STATES + OUTPUTS; row++) {
        const double *entries = row < STATES ? unit->dynamics + row * WIDTH : unit->observation + (row - STATES) * WIDTH;
        values[FIRST_RATE + row] = dot(entries, values + FIRST_STATE, STATES) + dot(entries + STATES, values, INPUTS);
    }
    unit->has_results = 1;
    return fmi2OK;
}

/* product = scale * (the first STATES columns of left) * right */
static void multiply(double scale, const double *left, int left_width, const double *right, double *product) {
    int row, inner, column;
    memset(product, 0, sizeof(double) * STATES * FLOW_WIDTH);
    for (row = 0; row < STATES; row++)
        for (inner = 0; inner < STATES; inner++) {
            const double factor = scale * left[row * left_width + inner];
            for (column = 0; factor != 0 && column < FLOW_WIDTH; column++)
                product[row * FLOW_WIDTH + column] += factor * right[inner * FLOW_WIDTH + column];
        }
}

/* flow = [F G H], such that a step adds F x + G u + H u' to x exactly, however stiff the model is.

   Taylor's series serves for a short step, which is then doubled. F is the exponential less the identity,
   whose ones would push out the digits of the slow poles. */
static void update_flow(Unit *unit, double step) {
    double *flow = unit->flow, *term = unit->work[0], *next = unit->work[1], norm = 0, h = step;
    int row, column, degree, doublings = 0;
    for (row = 0; row < STATES; row++) {
        double sum = 0;
        for (column = 0; column < STATES; column++)
            sum += size_of(unit->dynamics[row * WIDTH + column]);
        norm = sum > norm ? sum : norm;
    }
    for (; h * norm > 0.25; h /= 2)
        doublings++;
    memset(flow, 0, sizeof(unit->flow));
    memset(term, 0, sizeof(unit->flow));
    for (row = 0; row < STATES; row++)
        for (column = 0; column < WIDTH; column++)
            term[row * FLOW_WIDTH + column] = h * unit->dynamics[row * WIDTH + column];
    for (degree = 1; degree <= TAYLOR_TERMS; degree++) {
        for (row = 0; row < STATES; row++)
            for (column = 0; column < WIDTH; column++) {
                const double entry = term[row * FLOW_WIDTH + column];
                flow[row * FLOW_WIDTH + column] += entry;
                if (column >= STATES)
                    flow[row * FLOW_WIDTH + column + INPUTS] += entry * h / (degree + 1);
            }
        multiply(h / (degree + 1), unit->dynamics, WIDTH, term, next);
        memcpy(term, next, sizeof(unit->flow));
    }
    for (; doublings > 0; doublings--, h *= 2) {
        multiply(1, flow, FLOW_WIDTH, flow, next);
        for (row = 0; row < STATES; row++)
            for (column = FLOW_WIDTH - 1; column >= 0; column--) {
                double *entry = flow + row * FLOW_WIDTH + column;
                *entry = 2 * *entry + next[row * FLOW_WIDTH + column] + (column >= WIDTH ? h * entry[-INPUTS] : 0);
            }
    }
    unit->step = step;
}

EXPORTED const char *NAME(fmi2GetTypesPlatform)(void) { return "default"; }
EXPORTED const char *NAME(fmi2GetVersion)(void) { return "2.0"; }

FUNCTION(fmi2Reset)(Unit *unit) {
    memset(&unit->now, 0, sizeof(unit->now));
    memcpy(unit->now.values + FIRST_PARAMETER, STARTS, PARAMETERS * sizeof(double));
    unit->has_matrices = unit->has_results = 0;
    return fmi2OK;
}

EXPORTED void NAME(fmi2FreeInstance)(Unit *unit) {
    if (unit)
        free(unit->name);
    free(unit);
}

EXPORTED Unit *NAME(fmi2Instantiate)(const char *name, int kind, const char *guid, const char *resources,
                                     const Callbacks *callbacks, int visible, int logging) {
    Unit *unit = calloc(1, sizeof(Unit));
    if (unit && name && callbacks && (unit->name = malloc(strlen(name) + 1))) {
        strcpy(unit->name, name);
        unit->callbacks = *callbacks;
        NAME(fmi2Reset)(unit);
        if (guid && !strcmp(guid, GUID))
            return unit;
        fail(unit, "the model description belongs to another unit");
    }
    NAME(fmi2FreeInstance)(unit);
    return NULL;
}

FUNCTION(fmi2GetReal)(Unit *unit, const Reference references[], size_t count, double values[]) {
    size_t index;
    for (index = 0; index < count; index++) {
        if (references[index] >= VARIABLES)
            return fail(unit, "there is no such variable");
        if (references[index] >= FIRST_RATE && update_results(unit) != fmi2OK)
            return fmi2Error;
        values[index] = unit->now.values[references[index]];
    }
    return fmi2OK;
}

FUNCTION(fmi2SetReal)(Unit *unit, const Reference references[], size_t count, const double values[]) {
    size_t index;
    for (index = 0; index < count; index++) {
        const Reference place = references[index];
        if (place >= FIRST_RATE)
            return fail(unit, "only inputs, parameters and states can be set");
        if (place < FIRST_PARAMETER)
            unit->now.input_rates[place] = 0;
        else if (place < FIRST_STATE && values[index] != unit->now.values[place]) {
            if (!(values[index] >= LOWS[place - FIRST_PARAMETER] && values[index] <= HIGHS[place - FIRST_PARAMETER]))
                return fail(unit, "a parameter is outside the range that the model was reduced for");
            unit->has_matrices = 0;
        }
        unit->now.values[place] = values[index];
        unit->has_results = 0;
    }
    return fmi2OK;
}

FUNCTION(fmi2GetFMUstate)(Unit *unit, Snapshot **state) {
    if (!*state && !(*state = malloc(sizeof(Snapshot))))
        return fail(unit, "out of memory");
    **state = unit->now;
    return fmi2OK;
}

FUNCTION(fmi2SetFMUstate)(Unit *unit, const Snapshot *state) {
    if (memcmp(unit->now.values + FIRST_PARAMETER, state->values + FIRST_PARAMETER, PARAMETERS * sizeof(double)))
        unit->has_matrices = 0;
    unit->now = *state;
    unit->has_results = 0;
    return fmi2OK;
}

FUNCTION(fmi2FreeFMUstate)(Unit *unit, Snapshot **state) {
    free(*state);
    *state = NULL;
    return fmi2OK;
}

/* Model Exchange */

FUNCTION(fmi2SetContinuousStates)(Unit *unit, const double states[], size_t count) {
    if (count != STATES)
        return fail(unit, "the number of states is wrong");
    if (count)
        memcpy(unit->now.values + FIRST_STATE, states, count * sizeof(double));
    unit->has_results = 0;
    return fmi2OK;
}

static fmi2Status get_for_each_state(Unit *unit, const double *source, double values[], size_t count) {
    if (count != STATES)
        return fail(unit, "the number of states is wrong");
    if (count)
        memcpy(values, source, count * sizeof(double));
    return fmi2OK;
}

FUNCTION(fmi2GetContinuousStates)(Unit *unit, double states[], size_t count) {
    return get_for_each_state(unit, unit->now.values + FIRST_STATE, states, count);
}

FUNCTION(fmi2GetNominalsOfContinuousStates)(Unit *unit, double nominals[], size_t count) {
    return get_for_each_state(unit, NOMINALS, nominals, count);
}

FUNCTION(fmi2GetDerivatives)(Unit *unit, double rates[], size_t count) {
    if (update_results(unit) != fmi2OK)
        return fmi2Error;
    return get_for_each_state(unit, unit->now.values + FIRST_RATE, rates, count);
}

FUNCTION(fmi2NewDiscreteStates)(Unit *unit, EventInfo *event) {
    memset(event, 0, sizeof(*event));
    return fmi2OK;
}

FUNCTION(fmi2CompletedIntegratorStep)(Unit *unit, int is_final, int *has_event, int *terminate) {
    *has_event = *terminate = 0;
    return fmi2OK;
}

/* Co-Simulation */

FUNCTION(fmi2SetRealInputDerivatives)(Unit *unit, const Reference references[], size_t count, const int orders[],
                                      const double values[]) {
    size_t index;
    for (index = 0; index < count; index++) {
        if (references[index] >= INPUTS)
            return fail(unit, "there is no such input");
        if (orders[index] == 1) /* an input is a straight line within a step */
            unit->now.input_rates[references[index]] = values[index];
    }
    return fmi2OK;
}

FUNCTION(fmi2DoStep)(Unit *unit, double time, double step, int is_final) {
    double *values = unit->now.values, *changes = unit->work[0];
    int row;
    if (!(step >= 0 && step < 1e300))
        return fail(unit, "the step must be a finite time, and not negative");
    if (update_matrices(unit) != fmi2OK)
        return fmi2Error;
    if (step == 0)
        return fmi2OK;
    /* Equal steps differ by the rounding of the times that they come from. */
    if (size_of(step - unit->step) > 1e-10 * step)
        update_flow(unit, step);
    for (row = 0; row < STATES; row++) {
        const double *entries = unit->flow + row * FLOW_WIDTH;
        changes[row] = dot(entries, values + FIRST_STATE, STATES) + dot(entries + STATES, values, INPUTS) +
                       dot(entries + WIDTH, unit->now.input_rates, INPUTS);
    }
    for (row = 0; row < STATES; row++)
        values[FIRST_STATE + row] += changes[row];
    for (row = 0; row < INPUTS; row++)
        values[FIRST_INPUT + row] += step * unit->now.input_rates[row];
    unit->has_results = 0;
    return fmi2OK;
}

/* The standard asks for these too. The model has no use for them, or says that it lacks them. */

#define IGNORED { return fmi2OK; }
#define LACKING { return fail(unit, "the unit does not have this function"); }
#define ONLY_NONE(name, type) \
    FUNCTION(name)(Unit *unit, const Reference references[], size_t count, type values[]) { \
        return count ? fail(unit, "all variables are real") : fmi2OK; \
    }

FUNCTION(fmi2SetDebugLogging)(Unit *unit, int logging, size_t count, const char *const categories[]) IGNORED
FUNCTION(fmi2SetupExperiment)(Unit *unit, int has_tol, double tol, double start, int has_stop, double stop) IGNORED
FUNCTION(fmi2EnterInitializationMode)(Unit *unit) IGNORED
FUNCTION(fmi2ExitInitializationMode)(Unit *unit) { return update_matrices(unit); }
FUNCTION(fmi2Terminate)(Unit *unit) IGNORED
FUNCTION(fmi2EnterEventMode)(Unit *unit) IGNORED
FUNCTION(fmi2EnterContinuousTimeMode)(Unit *unit) IGNORED
FUNCTION(fmi2SetTime)(Unit *unit, double time) IGNORED
FUNCTION(fmi2GetEventIndicators)(Unit *unit, double indicators[], size_t count) IGNORED
ONLY_NONE(fmi2GetInteger, int)
ONLY_NONE(fmi2GetBoolean, int)
ONLY_NONE(fmi2GetString, const char *)
ONLY_NONE(fmi2SetInteger, const int)
ONLY_NONE(fmi2SetBoolean, const int)
ONLY_NONE(fmi2SetString, const char *const)
FUNCTION(fmi2SerializedFMUstateSize)(Unit *unit, void *state, size_t *size) LACKING
FUNCTION(fmi2SerializeFMUstate)(Unit *unit, void *state, char bytes[], size_t size) LACKING
FUNCTION(fmi2DeSerializeFMUstate)(Unit *unit, const char bytes[], size_t size, void **state) LACKING
FUNCTION(fmi2GetDirectionalDerivative)(Unit *unit, const Reference unknowns[], size_t unknown_count,
                                       const Reference knowns[], size_t known_count, const double seeds[],
                                       double values[]) LACKING
FUNCTION(fmi2GetRealOutputDerivatives)(Unit *unit, const Reference references[], size_t count, const int orders[],
                                       double values[]) LACKING
FUNCTION(fmi2CancelStep)(Unit *unit) LACKING
FUNCTION(fmi2GetStatus)(Unit *unit, int kind, fmi2Status *value) { return fmi2Discard; }
FUNCTION(fmi2GetRealStatus)(Unit *unit, int kind, double *value) { return fmi2Discard; }
FUNCTION(fmi2GetIntegerStatus)(Unit *unit, int kind, int *value) { return fmi2Discard; }
FUNCTION(fmi2GetBooleanStatus)(Unit *unit, int kind, int *value) { return fmi2Discard; }
FUNCTION(fmi2GetStringStatus)(Unit *unit, int kind, const char **value) { return fmi2Discard; }
