/* Runs ctl on records from the standard input: the inputs for ctl_output, and those for
   ctl_update. Writes both statuses, the count of missing readings and the outputs of each period.
   A second instance runs alongside on other inputs, which must change nothing. */
#include <stdio.h>
#include <string.h>

#include "ctl.h"

int main(void)
{
    static ctl_state s, other;
    ctl_inputs in[2], defaults;
    ctl_outputs out, ignored;
    memset(&out, 0, sizeof out);
    ctl_init(&s, &defaults);
    ctl_init(&other, NULL);
    fprintf(stderr, "%zu %zu %zu", sizeof s, sizeof defaults, sizeof out);
    fwrite(&defaults, sizeof defaults, 1, stdout);
    for (long k = 0; fread(in, sizeof in, 1, stdin) == 1; k++) {
        double facts[3];
        facts[0] = ctl_output(&s, &in[0], &out);
        if (k % 7 == 3) {
            ctl_output(&other, &in[1], &ignored);
            ctl_update(&other, &in[1]);
            ctl_output(&s, &in[0], &out);
        }
        facts[1] = ctl_update(&s, &in[1]);
        facts[2] = (double)s.skipped;
        fwrite(facts, sizeof facts, 1, stdout);
        fwrite(&out, sizeof out, 1, stdout);
    }
    return ctl_explain(s.status) == NULL;
}
