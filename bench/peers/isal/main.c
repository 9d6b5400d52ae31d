// Intel's ISA-L as a contestant. ../contestant.ts describes the lines that it reads and writes.
// It is given our matrix, so that the parity can be compared, and its tables are made outside the timing.
#include <isa-l.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { MAX = 32, MAX_SAMPLES = 1 << 20 };

typedef struct {
  unsigned char tables[32 * MAX * MAX], *inputs[MAX], *outputs[MAX];
} Plan;

static void (*multiply)(int, int, int, unsigned char *, unsigned char **, unsigned char **) = ec_encode_data;
static int data, parity, size, gap;
static unsigned char *shards[MAX];
static Plan encoder, decoder;

static void vandermonde(unsigned char *matrix, const int *points, int rows) {
  for (int row = 0; row < rows; row++)
    for (int i = 0, power = 1; i < data; i++, power = gf_mul(power, points[row])) matrix[row * data + i] = power;
}

static void prepare(Plan *plan, const int *sources, const int *targets) {
  unsigned char known[MAX * MAX], inverse[MAX * MAX], wanted[MAX * MAX], matrix[MAX * MAX] = {0};
  vandermonde(known, sources, data);
  vandermonde(wanted, targets, parity);
  if (gf_invert_matrix(known, inverse, data) != 0) abort();
  for (int row = 0; row < parity; row++)
    for (int column = 0; column < data; column++)
      for (int i = 0; i < data; i++)
        matrix[row * data + column] ^= gf_mul(wanted[row * data + i], inverse[i * data + column]);
  ec_init_tables(data, parity, matrix, plan->tables);
#if defined(__x86_64__) && ISAL_VERSION >= ISAL_MAKE_VERSION(2, 31, 0)
  // From this version, the tables above may be in the form for GFNI, which the AVX2 code cannot read.
  if (multiply != ec_encode_data) ec_init_tables_base(data, parity, matrix, plan->tables);
#endif
  for (int i = 0; i < data; i++) plan->inputs[i] = shards[sources[i]];
  for (int i = 0; i < parity; i++) plan->outputs[i] = shards[targets[i]];
}

static void apply(Plan *plan) { multiply(size, data, parity, plan->tables, plan->inputs, plan->outputs); }

static uint32_t checksum(int first, int count) {
  uint32_t sum = 0;
  for (int i = first; i < first + count; i++) sum = crc32_gzip_refl(sum, shards[i], size);
  return sum;
}

static void set_up(void) {
  int all[MAX], lost[MAX], kept[MAX], lost_count = 0, kept_count = 0;
  uint32_t state = 1;
  free(shards[0]);
  if (!(shards[0] = aligned_alloc(64, (size_t)(data + parity) * (size + gap)))) abort();
  for (int i = 0; i < data + parity; i++) {
    shards[i] = shards[0] + (size_t)i * (size + gap);
    for (int at = 0; i < data && at < size / 4; at++) ((uint32_t *)shards[i])[at] = state = state * 1664525 + 1013904223;
    all[i] = i;
    if (i % 2 == 0 && lost_count < parity) lost[lost_count++] = i;
    else kept[kept_count++] = i;
  }
  prepare(&encoder, all, all + data);
  prepare(&decoder, kept, lost);
  apply(&encoder);
  for (int i = 0; i < parity; i++) memset(shards[lost[i]], 0, size);
  apply(&decoder);
  printf("%u %u\n", checksum(0, data), checksum(data, parity));
}

static double now_ms(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * 1e3 + time.tv_nsec / 1e6;
}

static int ascending(const void *a, const void *b) {
  return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static double median_ms(int turn_ms, Plan *plan) {
  static double samples[MAX_SAMPLES];
  int count = 0;
  for (double end = now_ms() + turn_ms; count == 0 || (count < MAX_SAMPLES && now_ms() < end);) {
    double start = now_ms();
    apply(plan);
    samples[count++] = now_ms() - start;
  }
  qsort(samples, count, sizeof *samples, ascending);
  return samples[count / 2];
}

int main(int count, char **arguments) {
#ifdef __x86_64__
  if (count > 1 && strcmp(arguments[1], "avx2") == 0) multiply = ec_encode_data_avx2;
#endif
  setvbuf(stdout, NULL, _IOLBF, 0);
  printf("%d.%d.%d\n", ISAL_MAJOR_VERSION, ISAL_MINOR_VERSION, ISAL_PATCH_VERSION);
  for (char line[100]; fgets(line, sizeof line, stdin);) {
    int turn_ms;
    if (sscanf(line, "setup %d %d %d %d", &data, &parity, &size, &gap) == 4 && data + parity <= MAX) set_up();
    else if (sscanf(line, "encode %d", &turn_ms) == 1) printf("%.9f\n", median_ms(turn_ms, &encoder));
    else if (sscanf(line, "reconstruct %d", &turn_ms) == 1) printf("%.9f\n", median_ms(turn_ms, &decoder));
    else return 1;
  }
}
