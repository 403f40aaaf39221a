/* The FMI 2 co-simulation interface of ${prefix}.c. It declares the standard's types itself, so
   it needs none of its headers. A value reference counts the doubles of the inputs, and then
   those of the outputs. */

#include "${prefix}.h"

#include <math.h>
#include <stddef.h>
#include <string.h>

#define FMU_GUID "${guid}"
#define FMU_INPUTS (sizeof(${prefix}_inputs) / sizeof(double))
#define FMU_OUTPUTS (sizeof(${prefix}_outputs) / sizeof(double))
#define FMU_HAS_READINGS ${has_readings}
/* A step that ends within this share of a period before a tick reaches it. */
#define FMU_TIME_SLACK 1e-3

#ifdef FMI2_FUNCTION_PREFIX
#define FMU_PASTE(a, b) a##b
#define FMU_JOIN(a, b) FMU_PASTE(a, b)
#define FMU_NAME(name) FMU_JOIN(FMI2_FUNCTION_PREFIX, fmi2##name)
#else
#define FMU_NAME(name) fmi2##name
#endif

#if defined(_WIN32)
#define FMI(type, name) __declspec(dllexport) type FMU_NAME(name)
#elif defined(__GNUC__)
#define FMI(type, name) __attribute__((visibility("default"))) type FMU_NAME(name)
#else
#define FMI(type, name) type FMU_NAME(name)
#endif

typedef enum { FMU_OK, FMU_WARNING, FMU_DISCARD, FMU_ERROR } fmu_status;
enum { FMU_CO_SIMULATION = 1 };

typedef struct {
    void (*log)(void *, const char *, fmu_status, const char *, const char *, ...);
    void *(*allocate)(size_t, size_t);
    void (*release)(void *);
    void (*step_finished)(void *, fmu_status);
    void *environment;
} fmu_callbacks;

/* All that changes, which is what fmi2GetFMUstate saves. */
typedef struct {
    ${prefix}_state state;
    ${prefix}_inputs in;
    double start_time;
    uint64_t periods;
} fmu_progress;

typedef struct {
    fmu_progress now;
    ${prefix}_state trial; /* For reading outputs ahead of the inputs of the step. */
    ${prefix}_outputs out;
    int out_is_current, has_warned;
    fmu_callbacks callbacks;
    char name[];
} fmu_instance;

static fmu_status fmu_report(fmu_instance *fmu, fmu_status status, const char *text)
{
    const char *category = status == FMU_WARNING ? "logStatusWarning" : "logStatusError";
    if (fmu != NULL && fmu->callbacks.log != NULL) {
        fmu->callbacks.log(fmu->callbacks.environment, fmu->name, status, category, "%s", text);
    }
    return status;
}

static fmu_status fmu_refuse(fmu_instance *fmu, size_t count)
{
    return count ? fmu_report(fmu, FMU_ERROR, "This FMU has no such variable or function.") : FMU_OK;
}

/* FNV-1a, of the GUID and then of a saved state: another FMU's, or a damaged one, does not fit. */
static uint64_t fmu_checksum(const void *progress)
{
    uint64_t sum = UINT64_C(14695981039346656037);
    for (size_t i = 0; i < sizeof FMU_GUID + sizeof(fmu_progress); i++) {
        const unsigned char byte = i < sizeof FMU_GUID
            ? (unsigned char)FMU_GUID[i] : ((const unsigned char *)progress)[i - sizeof FMU_GUID];
        sum = (sum ^ byte) * UINT64_C(1099511628211);
    }
    return sum;
}

FMI(const char *, GetTypesPlatform)(void)
{
    return "default";
}

FMI(const char *, GetVersion)(void)
{
    return "2.0";
}

FMI(fmu_status, Reset)(void *component)
{
    fmu_instance *fmu = component;
    ${prefix}_inputs *in = &fmu->now.in;
    memset(&fmu->now, 0, sizeof fmu->now);
    ${prefix}_init(&fmu->now.state, in);
${zero_required}
    fmu->out_is_current = fmu->has_warned = 0;
    return FMU_OK;
}

FMI(void *, Instantiate)(const char *name, int type, const char *guid, const char *resources,
                         const fmu_callbacks *callbacks, int visible, int logging)
{
    fmu_instance *fmu;
    (void)resources, (void)visible, (void)logging;
    if (name == NULL || callbacks == NULL || !callbacks->allocate || !callbacks->release) {
        return NULL;
    }
    if ((fmu = callbacks->allocate(1, sizeof *fmu + strlen(name) + 1)) == NULL) {
        return NULL;
    }
    fmu->callbacks = *callbacks;
    strcpy(fmu->name, name);
    if (type != FMU_CO_SIMULATION || guid == NULL || strcmp(guid, FMU_GUID) != 0) {
        fmu_report(fmu, FMU_ERROR, "Ask for co-simulation, with the GUID of modelDescription.xml.");
        callbacks->release(fmu);
        return NULL;
    }
    FMU_NAME(Reset)(fmu);
    return fmu;
}

FMI(void, FreeInstance)(void *component)
{
    if (component != NULL) {
        ((fmu_instance *)component)->callbacks.release(component);
    }
}

FMI(fmu_status, SetupExperiment)(void *component, int has_tolerance, double tolerance,
                                 double start_time, int has_stop_time, double stop_time)
{
    (void)has_tolerance, (void)tolerance, (void)has_stop_time, (void)stop_time;
    ((fmu_instance *)component)->now.start_time = start_time;
    return FMU_OK;
}

FMI(fmu_status, SetReal)(void *component, const unsigned which[], size_t count,
                         const double values[])
{
    fmu_instance *fmu = component;
    for (size_t i = 0; i < count; i++) {
        if (which[i] >= FMU_INPUTS) {
            return fmu_report(fmu, FMU_ERROR, "Only an input can be set.");
        }
        memcpy((char *)&fmu->now.in + which[i] * sizeof(double), &values[i], sizeof(double));
        fmu->out_is_current = 0;
    }
    return FMU_OK;
}

FMI(fmu_status, GetReal)(void *component, const unsigned which[], size_t count, double values[])
{
    fmu_instance *fmu = component;
    for (size_t i = 0; i < count; i++) {
        const int is_input = which[i] < FMU_INPUTS;
        const char *numbers = is_input ? (const char *)&fmu->now.in : (const char *)&fmu->out;
        const size_t place = is_input ? which[i] : which[i] - FMU_INPUTS;
        if (!is_input && place >= FMU_OUTPUTS) {
            return fmu_refuse(fmu, 1);
        }
        if (!is_input && !fmu->out_is_current) {
            /* A measurement answers the outputs as they were last read, so those are kept. */
            ${prefix}_state *state = FMU_HAS_READINGS ? &fmu->now.state : &fmu->trial;
            int status;
            if (!FMU_HAS_READINGS) {
                fmu->trial = fmu->now.state;
            }
            if ((status = ${prefix}_output(state, &fmu->now.in, &fmu->out)) != 0) {
                return fmu_report(fmu, FMU_ERROR, ${prefix}_explain(status));
            }
            fmu->out_is_current = 1;
        }
        memcpy(&values[i], numbers + place * sizeof(double), sizeof(double));
    }
    return FMU_OK;
}

/* The one integer is the count of missing measurements. */
FMI(fmu_status, GetInteger)(void *component, const unsigned which[], size_t count, int values[])
{
    fmu_instance *fmu = component;
    for (size_t i = 0; i < count; i++) {
        if (which[i] != 0 || !FMU_HAS_READINGS) {
            return fmu_refuse(fmu, 1);
        }
        values[i] = fmu->now.state.skipped < INT32_MAX ? (int)fmu->now.state.skipped : INT32_MAX;
    }
    return FMU_OK;
}

/* End each period that ends within the step, with the inputs as they stand. */
FMI(fmu_status, DoStep)(void *component, double time, double step, int no_going_back)
{
    fmu_instance *fmu = component;
    const double due = floor((time + step - fmu->now.start_time) / ${period} + FMU_TIME_SLACK);
    const uint64_t first = fmu->now.periods;
    ${prefix}_inputs held = fmu->now.in, *in = &held;
    (void)no_going_back;
    if (!(step >= 0 && due >= (double)first && due < 1e18)) {
        return fmu_report(fmu, FMU_ERROR, "Time must go forwards: restore a state to go back.");
    }
    for (; fmu->now.periods < (uint64_t)due; fmu->now.periods++) {
        const int status = ${prefix}_update(&fmu->now.state, in);
        fmu->out_is_current = 0;
        if (status != 0) {
            return fmu_report(fmu, FMU_ERROR, ${prefix}_explain(status));
        }
${forget_readings}
    }
    if (FMU_HAS_READINGS && fmu->now.periods > first + 1 && !fmu->has_warned) {
        fmu->has_warned = 1;
        return fmu_report(fmu, FMU_WARNING, "The step spans several periods, and all but the first "
                          "have no measurement: take steps of at most ${seconds} s.");
    }
    return FMU_OK;
}

FMI(fmu_status, GetFMUstate)(void *component, void **state)
{
    fmu_instance *fmu = component;
    if (*state == NULL && (*state = fmu->callbacks.allocate(1, sizeof fmu->now)) == NULL) {
        return fmu_report(fmu, FMU_ERROR, "There is no memory for the state.");
    }
    memcpy(*state, &fmu->now, sizeof fmu->now);
    return FMU_OK;
}

FMI(fmu_status, SetFMUstate)(void *component, void *state)
{
    fmu_instance *fmu = component;
    memcpy(&fmu->now, state, sizeof fmu->now);
    fmu->out_is_current = 0;
    return FMU_OK;
}

FMI(fmu_status, FreeFMUstate)(void *component, void **state)
{
    if (state != NULL && *state != NULL) {
        ((fmu_instance *)component)->callbacks.release(*state);
        *state = NULL;
    }
    return FMU_OK;
}

FMI(fmu_status, SerializedFMUstateSize)(void *component, void *state, size_t *size)
{
    (void)component, (void)state;
    *size = sizeof(uint64_t) + sizeof(fmu_progress);
    return FMU_OK;
}

FMI(fmu_status, SerializeFMUstate)(void *component, void *state, char bytes[], size_t size)
{
    const uint64_t sum = fmu_checksum(state);
    if (size < sizeof sum + sizeof(fmu_progress)) {
        return fmu_report(component, FMU_ERROR, "The buffer is too small for the state.");
    }
    memcpy(bytes, &sum, sizeof sum);
    memcpy(bytes + sizeof sum, state, sizeof(fmu_progress));
    return FMU_OK;
}

FMI(fmu_status, DeSerializeFMUstate)(void *component, const char bytes[], size_t size, void **state)
{
    const int fits = size == sizeof(uint64_t) + sizeof(fmu_progress);
    const uint64_t sum = fits ? fmu_checksum(bytes + sizeof sum) : 0;
    if (!fits || memcmp(bytes, &sum, sizeof sum) != 0) {
        return fmu_report(component, FMU_ERROR, "The state is damaged, or is another FMU's.");
    }
    *state = NULL;
    if (FMU_NAME(GetFMUstate)(component, state) != FMU_OK) {
        return FMU_ERROR;
    }
    memcpy(*state, bytes + sizeof sum, sizeof(fmu_progress));
    return FMU_OK;
}

/* The rest of the standard, in which this FMU has nothing to do. */

#define FMU_ACCEPT(name) \
    FMI(fmu_status, name)(void *component) { return (void)component, FMU_OK; }
FMU_ACCEPT(EnterInitializationMode)
FMU_ACCEPT(ExitInitializationMode)
FMU_ACCEPT(Terminate)

#define FMU_NO_VARIABLES(name, type) \
    FMI(fmu_status, name)(void *component, const unsigned which[], size_t count, type values[]) \
    { return (void)which, (void)values, fmu_refuse(component, count); }
FMU_NO_VARIABLES(SetInteger, const int)
FMU_NO_VARIABLES(GetBoolean, int)
FMU_NO_VARIABLES(SetBoolean, const int)
FMU_NO_VARIABLES(GetString, const char *)
FMU_NO_VARIABLES(SetString, const char *const)

#define FMU_NO_DERIVATIVES(name, type) \
    FMI(fmu_status, name)(void *component, const unsigned which[], size_t count, \
                          const int orders[], type values[]) \
    { return (void)which, (void)orders, (void)values, fmu_refuse(component, count); }
FMU_NO_DERIVATIVES(SetRealInputDerivatives, const double)
FMU_NO_DERIVATIVES(GetRealOutputDerivatives, double)

#define FMU_NO_STATUS(name, type) \
    FMI(fmu_status, name)(void *component, int kind, type *value) \
    { return (void)component, (void)kind, (void)value, FMU_DISCARD; }
FMU_NO_STATUS(GetStatus, fmu_status)
FMU_NO_STATUS(GetRealStatus, double)
FMU_NO_STATUS(GetIntegerStatus, int)
FMU_NO_STATUS(GetBooleanStatus, int)
FMU_NO_STATUS(GetStringStatus, const char *)

FMI(fmu_status, SetDebugLogging)(void *component, int on, size_t count, const char *const kinds[])
{
    (void)component, (void)on, (void)count, (void)kinds;
    return FMU_OK;
}

FMI(fmu_status, CancelStep)(void *component)
{
    return fmu_refuse(component, 1);
}

FMI(fmu_status, GetDirectionalDerivative)(void *component, const unsigned unknown[], size_t unknowns,
                                          const unsigned known[], size_t knowns,
                                          const double seed[], double result[])
{
    (void)unknown, (void)unknowns, (void)known, (void)knowns, (void)seed, (void)result;
    return fmu_refuse(component, 1);
}
