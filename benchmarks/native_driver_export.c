/* For each (mode, signals, state), time a step of the export "bench". Write the seconds and the input. */
#include "native_driver.h"

#include "bench.h"

int main(void)
{
    static bench_controller controller;
    double given[1 + BENCH_PREVIEW + BENCH_STATES];
    if (bench_init(&controller, NULL, NULL) < 0) return 1;
    while (read_doubles(given, sizeof given)) {
        int signals[BENCH_PREVIEW];
        bench_result result;
        for (int k = 0; k < BENCH_PREVIEW; k++) signals[k] = (int)given[1 + k];
        const double began = seconds_now();
        const int error =
            bench_step(&controller, given + 1 + BENCH_PREVIEW, (int)given[0], signals, NULL, 0, &result);
        const double seconds = seconds_now() - began;
        if (error || result.status != BENCH_STATUS_SOLVED) return 1;
        fwrite(&seconds, sizeof seconds, 1, stdout);
        fwrite(result.input, sizeof result.input, 1, stdout);
    }
    return 0;
}
