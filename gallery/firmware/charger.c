/* A solar charger: the exported optimiser sets a panel's voltage for the most power. The panel is
   simulated on the same chip. Each period it sends the volts, the watts and the most watts to be
   had, which the optimiser never sees. */
#include <math.h>

#include "mppt.h"

void send(double number);

/* An ideal diode model of 60 cells. `sun` is in kW per square metre, and `heat` in K above 25 C. */
static double power(double volts, double sun, double heat)
{
    const double thermal = 2.0 * (1 + heat / 298), open_circuit = 40 - 0.12 * heat;
    return volts * fmax(0, 9 * sun - 9 * exp((volts - open_circuit) / thermal));
}

static double most_power(double sun, double heat)
{
    double low = 0, high = 45;
    while (high - low > 1e-4) {
        const double a = (2 * low + high) / 3, b = (low + 2 * high) / 3;
        if (power(a, sun, heat) < power(b, sun, heat)) {
            low = a;
        } else {
            high = b;
        }
    }
    return power(low, sun, heat);
}

/* A meter with up to 0.2 W of noise, which loses one reading in fifty. */
static double measure(double watts)
{
    static uint32_t draw = 1;
    draw = draw * 1664525u + 1013904223u;
    return (draw >> 8) % 50 == 0 ? NAN : watts + 0.4 * (draw / 4294967296.0 - 0.5);
}

int main(void)
{
    static mppt_state s;
    mppt_inputs in;
    mppt_outputs out;
    int status = 0;
    mppt_init(&s, &in);
    for (int k = 0; k < 3000 && (status = mppt_output(&s, &in, &out)) == 0; k++) {
        const double t = k * MPPT_PERIOD, heat = 1.5 * t, cloud = t > 12 && t < 20 ? 0.35 : 1;
        const double sun = (0.8 + 0.15 * sin(0.4 * t)) * cloud;
        const double watts = power(out.x_hat[0], sun, heat);
        in.f[0] = measure(watts);
        if ((status = mppt_update(&s, &in)) != 0) {
            break;
        }
        send(out.x_hat[0]);
        send(watts);
        send(most_power(sun, heat));
    }
    return status;
}
