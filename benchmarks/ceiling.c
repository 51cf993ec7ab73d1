/* What the throughput workload costs with nothing in the way: vector C on every core, a bare hash for
 * random bits, and no best point kept. throughput.py builds it with -DDIM=n and -DQUARTIC or -DRASTRIGIN. */
#include <math.h>
#include <omp.h>
#include <stdint.h>
#include <stdio.h>

#define N_CHAINS 4096
#define WIDTH 64
#define N_STEPS (12000 / DIM)
#define TAU 6.28318531f
#define EACH_CHAIN _Pragma("omp simd") for (int chain = 0; chain < WIDTH; chain++)

#ifdef QUARTIC
#define TERM(v) (((v) * (v) - 8) * ((v) * (v) - 8) + 5 * (v))
#else
#define TERM(v) ((v) * (v) + 10 - 10 * cosf(TAU * (v)))
#endif

static inline float draw(uint32_t place) {
    place ^= place >> 16, place *= 0x7FEB352Du, place ^= place >> 15, place *= 0x846CA68Bu;
    return ((int32_t)(place >> 9) + 0.5f) / (1 << 23);
}

static float run_group(uint32_t place) {
    float position[DIM][WIDTH], value[WIDTH], kept[WIDTH], proposed[WIDTH], total = 0;
    for (int axis = 0; axis < DIM; axis++, place += WIDTH) EACH_CHAIN position[axis][chain] = 10 * draw(place + chain) - 5;
    EACH_CHAIN value[chain] = 1e30f;

    for (int step = 1; step <= N_STEPS; step++) {
        const float temp = 207.375f / (powf(step + 1, 1.62f) - 1), log_sigma = 1.64047f + 2.63158f * logf(temp);
        for (int axis = 0; axis < DIM; axis++, place += 3 * WIDTH) {
            float *row = position[axis];
            EACH_CHAIN {
                const float radius = sqrtf(-2 * logf(draw(place + chain))), turn = draw(place + WIDTH + chain);
                const float above = radius * cosf(TAU * turn), below = radius * cosf(TAU * (turn - 0.25f));
                const float stretch = expf(fminf(log_sigma - 4.26316f * logf(fabsf(below) + 1e-20f), 20));
                const float widths = (row[chain] + above * stretch) * 0.1f;
                kept[chain] = row[chain];
                row[chain] = 10 * (widths - rintf(widths));
                proposed[chain] = 0;
            }
            for (int other = 0; other < DIM; other++) EACH_CHAIN proposed[chain] += TERM(position[other][chain]);
            EACH_CHAIN {
                const float chance = draw(place + 2 * WIDTH + chain), square = chance * chance;
                const int is_taken = proposed[chain] < value[chain] + temp / 6 * (1 - square * square * square);
                value[chain] = is_taken ? proposed[chain] : value[chain];
                row[chain] = is_taken ? row[chain] : kept[chain];
            }
        }
    }
    for (int chain = 0; chain < WIDTH; chain++) total += value[chain];
    return total;
}

int main(void) {
    const double began = omp_get_wtime();
    float total = 0;
#pragma omp parallel for reduction(+ : total)
    for (uint32_t group = 0; group < N_CHAINS / WIDTH; group++) total += run_group(group << 26);
    printf("%g per second, mean value %g\n", 1.0 * N_CHAINS * N_STEPS * DIM / (omp_get_wtime() - began), total / N_CHAINS);
}
