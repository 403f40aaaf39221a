/* An FMI 2 co-simulation FMU: two heaters warm one room. It stands in for an exported model.

     600 T' = outdoors - T + 8 heat_pump^0.7 + 2 radiator        (seconds, degrees C, kW) */
#include <math.h>
#include <stdlib.h>
#include "fmi2Functions.h"

enum { HEAT_PUMP, RADIATOR, OUTDOORS, T, COUNT };

void *fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                      const fmi2CallbackFunctions *callbacks, int visible, int logging) {
    double *v = calloc(COUNT, sizeof(double));
    if (v) v[T] = 15;
    return v;
}

fmi2Status fmi2DoStep(void *model, double time, double step, int final) {
    double *v = model, at_rest = v[OUTDOORS] + 8 * pow(v[HEAT_PUMP], 0.7) + 2 * v[RADIATOR];
    v[T] = at_rest + (v[T] - at_rest) * exp(-step / 600);
    return fmi2OK;
}

fmi2Status fmi2SetReal(void *model, const unsigned which[], size_t n, const double values[]) {
    while (n--) ((double *)model)[which[n]] = values[n];
    return fmi2OK;
}

fmi2Status fmi2GetReal(void *model, const unsigned which[], size_t n, double values[]) {
    while (n--) values[n] = ((double *)model)[which[n]];
    return fmi2OK;
}

void fmi2FreeInstance(void *model) { free(model); }
