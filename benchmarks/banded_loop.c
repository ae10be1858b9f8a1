/* The yardstick for a pass over a three-mode tensor's cells: the expected allocation at rank 64, in
   single precision, with aligned rows and prefetching. It computes no likelihood. */
#include <stdint.h>

#define TILES 4
#define AHEAD 8
typedef float lanes __attribute__((vector_size(64)));

void allocate(int64_t n, const int32_t (*cells)[3], const float *counts,
              const lanes (*factors)[TILES], lanes (*stats)[TILES]) {
  for (int64_t c = 0; c < n; c++) {
    const int32_t *cell = cells[c], *coming = cells[c + AHEAD < n ? c + AHEAD : c];
    for (int k = 0; k < 3; k += 2)
      for (int t = 0; t < TILES; t++) {
        __builtin_prefetch(&factors[coming[k]][t]);
        __builtin_prefetch(&stats[coming[k]][t], 1);
      }
    lanes products[TILES], sums = {0};
    for (int t = 0; t < TILES; t++) {
      products[t] = factors[cell[0]][t] * factors[cell[1]][t] * factors[cell[2]][t];
      sums += products[t];
    }
    float rate = 0;
    for (int i = 0; i < 16; i++) rate += sums[i];
    for (int k = 0; k < 3; k++)
      for (int t = 0; t < TILES; t++) stats[cell[k]][t] += counts[c] / rate * products[t];
  }
}
