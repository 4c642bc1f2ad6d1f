/* An evaluator for a venom-fleet image, in portable C99. It is written to be read, not to be fast.
 *
 *     cc -std=c99 -O2 -I board0 venom_eval.c -lm -o venom_eval
 *     ./venom_eval board0/image.bin < board0/golden_input.txt
 *
 * Each record on standard input is a channel and then its raw samples round the trigger, I and Q in turn.
 * Each line of output is: channel, energy in eV, sigma in eV, flags.
 *
 * A board of models trained for a count rate also takes one channel's continuous samples:
 *
 *     ./venom_eval board0/image.bin CHANNEL < stream.txt
 *
 * Each line of output is then: trigger sample, arrival and its sigma in samples, energy, sigma, flags.
 */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "venom_image.h"

#define WIDTH VENOM_D_MODEL
#define INNER VENOM_D_INNER
#define MODES VENOM_D_STATE
#define HIDDEN (2 * WIDTH)
#define SAMPLES (VENOM_SAMPLES_BEFORE + VENOM_SAMPLES_AFTER)
#define FIRST_TAP (VENOM_SAMPLES_BEFORE - VENOM_LEAD * VENOM_DECIMATION - VENOM_TAPS / 2)
#define BOX (VENOM_WINDOW / 32 > 2 ? VENOM_WINDOW / 32 : 2)

static void fail(const char *message) {
    fprintf(stderr, "venom_eval: %s\n", message);
    exit(1);
}

/* ---- The image ---- */

static uint32_t image[VENOM_IMAGE_WORDS];
static const uint32_t *constants;       /* of the selected channel */
static double weights[VENOM_PARAMETERS]; /* likewise, dequantised */

#define REAL(name) as_float(constants[VENOM_##name##_OFFSET])
#define WHOLE(name) ((int)constants[VENOM_##name##_OFFSET])
#define HALF(name, index) as_half(constants[VENOM_##name##_OFFSET + (index) / 2] >> (index) % 2 * 16)
#define W(name) (weights + VENOM_##name##_INDEX)
#define BLOCK(name) (W(BLOCK0_##name) + layer * VENOM_BLOCK_PARAMETERS)

static double as_float(uint32_t word) {
    float value;
    memcpy(&value, &word, sizeof value);
    return value;
}

static double as_half(uint32_t bits) {
    int exponent = bits >> 10 & 31;
    double size = exponent ? ldexp(1024 + (bits & 1023), exponent - 25) : ldexp(bits & 1023, -24);
    return bits & 0x8000 ? -size : size;
}

static void load_image(const char *path) {
    FILE *file = fopen(path, "rb");
    unsigned char b[4];
    long n = 0;
    if (!file) fail("the image cannot be opened");
    while (n < VENOM_IMAGE_WORDS && fread(b, 1, 4, file) == 4)
        image[n++] = b[0] | (uint32_t)b[1] << 8 | (uint32_t)b[2] << 16 | (uint32_t)b[3] << 24;
    if (image[0] != VENOM_MAGIC || image[1] != VENOM_FORMAT_VERSION || image[2] != VENOM_MAP_ID)
        fail("the image does not belong with the venom_image.h that this was built with");
    if (n < VENOM_IMAGE_WORDS || fgetc(file) != EOF) fail("the image is shorter or longer than it should be");
    fclose(file);
}

static const uint32_t *record(int region, int lane, uint32_t entry) {
    static const uint32_t bases[][2][VENOM_LANES] = VENOM_BASES, words[] = VENOM_RECORD_WORDS;
    int tier = region == VENOM_REGION_TIER1 || region == VENOM_REGION_TIER2;
    int in_uram = tier && entry >> VENOM_ENTRY_STATE_SHIFT == VENOM_STATE_ENABLED_URAM;
    uint32_t slot = (tier ? entry >> VENOM_ENTRY_WEIGHTS_SLOT_SHIFT : entry) & VENOM_ENTRY_SLOT_MASK;
    uint32_t start = bases[region][in_uram][lane] + slot * words[region];
    if (start + words[region] > VENOM_IMAGE_WORDS) fail("the image's directory is damaged");
    return image + start;
}

static void unpack(double *values, const uint32_t *words, int size, int int8) {
    for (int i = 0; i < size; i++)
        if (int8) {
            int byte = words[i / 4] >> 8 * (i % 4) & 0xff;
            values[i] = (float)(as_float(words[-1]) * (byte < 128 ? byte : byte - 256));
        } else
            values[i] = as_float(words[i]);
}

static void select_channel(long channel) {
    if (channel < 0 || channel >= VENOM_CHANNELS) fail("the board has no such channel");
    int lane = (int)(channel % VENOM_LANES);
    uint32_t entry = record(VENOM_REGION_DIRECTORY, lane, 0)[channel / VENOM_LANES];
    if (entry >> VENOM_ENTRY_STATE_SHIFT < VENOM_STATE_ENABLED) fail("the channel is disabled or unused");
    constants = record(VENOM_REGION_CONSTANTS, lane, entry);
    if (WHOLE(FRONT_END_SIGNALS) < 1 || WHOLE(FRONT_END_SIGNALS) > 2 || WHOLE(SCREEN_PEAK_INDEX) < 0)
        fail("the channel's constants are damaged");
#define UNPACK(T, int8)                                                                                \
    unpack(weights + VENOM_##T##_INDEX, record(VENOM_##T##_REGION, lane, entry) + VENOM_##T##_OFFSET, \
           VENOM_##T##_SIZE, int8);
    VENOM_TENSORS(UNPACK)
}

#ifndef VENOM_TAILS

/* ---- The front end: baseline, decimating filter and gain ---- */

typedef struct {
    double pulse[VENOM_WINDOW][2]; /* gain * decimated (z - level), without the offset */
    double baseline[2], baseline_rms;
    int flat_top;
} Window;

static double clipped_mean(const float *x, double *variance) {
    const int n = VENOM_BASELINE_SAMPLES;
    double mean = 0, total = 0, count = 0;
    *variance = 0;
    for (int i = 0; i < n; i++) mean += x[i];
    mean /= n;
    for (int i = 0; i < n; i++) *variance += (x[i] - mean) * (x[i] - mean) / n;
    for (int i = 0; i < n; i++)
        if ((x[i] - mean) * (x[i] - mean) <= 9 * *variance) total += x[i], count++;
    return total / count;
}

static int longest_stay_at_extreme(const float *x, int n, double baseline) {
    float low = x[0], high = x[0];
    int stay = 0, longest = 0;
    for (int i = 0; i < n; i++) low = fminf(low, x[i]), high = fmaxf(high, x[i]);
    float farthest = fabs(low - baseline) > fabs(high - baseline) ? low : high;
    for (int i = 0; i < n; i++) {
        stay = x[i] == farthest ? stay + 1 : 0;
        if (stay > longest) longest = stay;
    }
    return high > low ? longest : 0;
}

static void front_end(float raw[2][SAMPLES], Window *window) {
    double re = REAL(FRONT_END_GAIN_RE), im = REAL(FRONT_END_GAIN_IM);
    double *baseline = window->baseline, variance[2];
    window->flat_top = 0;
    for (int s = 0; s < 2; s++) {
        const float *quiet = raw[s] + VENOM_SAMPLES_BEFORE - VENOM_BASELINE_GAP - VENOM_BASELINE_SAMPLES;
        baseline[s] = clipped_mean(quiet, &variance[s]);
        int stay = longest_stay_at_extreme(raw[s] + FIRST_TAP, SAMPLES - FIRST_TAP, baseline[s]);
        if (stay > window->flat_top) window->flat_top = stay;
    }
    window->baseline_rms = hypot(re, im) * sqrt(variance[0] + variance[1]);
    double rest[2] = {baseline[0], baseline[1]}; /* the level that is subtracted */
#ifdef VENOM_FRONT_END_TRUST_OFFSET
    rest[0] -= (1 - REAL(FRONT_END_TRUST)) * (baseline[0] - REAL(FRONT_END_QUIESCENT_RE));
    rest[1] -= (1 - REAL(FRONT_END_TRUST)) * (baseline[1] - REAL(FRONT_END_QUIESCENT_IM));
#endif
    for (int k = 0; k < VENOM_WINDOW; k++) {
        double z[2] = {0, 0};
        for (int s = 0; s < 2; s++)
            for (int j = 0; j < VENOM_TAPS; j++)
                z[s] += as_float(image[VENOM_TAPS_OFFSET + j]) *
                        (raw[s][FIRST_TAP + k * VENOM_DECIMATION + j] - rest[s]);
        window->pulse[k][0] = re * z[0] - im * z[1];
        window->pulse[k][1] = re * z[1] + im * z[0];
    }
}

#define STEPS VENOM_WINDOW
#else
#define STEPS VENOM_TAIL_WINDOW
#endif

/* ---- The network ---- */

typedef struct {
    double recent[INNER][VENOM_D_CONV]; /* the convolution's inputs, newest last */
    double h[INNER][MODES];
} State;

static double silu(double x) { return x / (1 + exp(-x)); }
static double softplus(double x) { return fmax(x, 0) + log1p(exp(-fabs(x))); }
static double gelu(double x) { return x * (1 + erf(x / sqrt(2.0))) / 2; }

static void linear(double *y, const double *w, const double *bias, const double *x, int outputs, int inputs) {
    for (int o = 0; o < outputs; o++) {
        y[o] = bias ? bias[o] : 0;
        for (int i = 0; i < inputs; i++) y[o] += w[o * inputs + i] * x[i];
    }
}

static void layer_norm(double *y, const double *gain, const double *bias, const double *x) {
    double mean = 0, variance = 0;
    for (int i = 0; i < WIDTH; i++) mean += x[i] / WIDTH;
    for (int i = 0; i < WIDTH; i++) variance += (x[i] - mean) * (x[i] - mean) / WIDTH;
    for (int i = 0; i < WIDTH; i++) y[i] = (x[i] - mean) / sqrt(variance + 1e-5) * gain[i] + bias[i];
}

static void block(double *stream, State *state, int layer) {
    double normed[WIDTH], branches[2 * INNER], x[INNER], b[MODES], c[MODES], delta[INNER], y[INNER];
    layer_norm(normed, BLOCK(NORM_WEIGHT), BLOCK(NORM_BIAS), stream);
    linear(branches, BLOCK(IN_WEIGHT), NULL, normed, 2 * INNER, WIDTH);
    for (int i = 0; i < INNER; i++) {
        double *recent = state->recent[i];
        memmove(recent, recent + 1, (VENOM_D_CONV - 1) * sizeof *recent);
        recent[VENOM_D_CONV - 1] = branches[i];
        linear(x + i, BLOCK(CONV_WEIGHT) + i * VENOM_D_CONV, BLOCK(CONV_BIAS) + i, recent, 1, VENOM_D_CONV);
        x[i] = silu(x[i]);
    }
    linear(b, BLOCK(B_WEIGHT), NULL, x, MODES, INNER);
    linear(c, BLOCK(C_WEIGHT), NULL, x, MODES, INNER);
    linear(delta, BLOCK(DELTA_WEIGHT), BLOCK(DELTA_BIAS), x, INNER, INNER);
    for (int i = 0; i < INNER; i++) {
        y[i] = BLOCK(D)[i] * x[i];
        for (int n = 0; n < MODES; n++) {
            double a = -exp(BLOCK(A_LOG)[i * MODES + n]), decay = exp(a * softplus(delta[i]));
            state->h[i][n] = decay * state->h[i][n] + (decay - 1) / a * b[n] * x[i];
            y[i] += c[n] * state->h[i][n];
        }
        y[i] *= silu(branches[INNER + i]);
    }
    linear(normed, BLOCK(OUT_WEIGHT), NULL, y, WIDTH, INNER);
    for (int i = 0; i < WIDTH; i++) stream[i] += normed[i];
}

/* Once per decimated sample. */
static void tier1(double *features, State *states, const double *u) {
    double stream[WIDTH];
    linear(stream, W(EMBED_WEIGHT), W(EMBED_BIAS), u, WIDTH, 2);
    for (int layer = 0; layer < VENOM_LAYERS; layer++) block(stream, states + layer, layer);
    layer_norm(features, W(FINAL_NORM_WEIGHT), W(FINAL_NORM_BIAS), stream);
}

/* Once per photon. The outputs are mu and the log variance. */
static void tier2(double *outputs, double features[STEPS][WIDTH]) {
    double score[STEPS], best = -HUGE_VAL, total = 0;
    double pooled[WIDTH] = {0}, first[HIDDEN], second[HIDDEN];
    for (int k = 0; k < STEPS; k++) {
        linear(score + k, W(ATTENTION), NULL, features[k], 1, WIDTH);
        best = fmax(best, score[k]);
    }
    for (int k = 0; k < STEPS; k++) total += score[k] = exp(score[k] - best);
    for (int k = 0; k < STEPS; k++)
        for (int i = 0; i < WIDTH; i++) pooled[i] += score[k] / total * features[k][i];
    linear(first, W(HEAD0_WEIGHT), W(HEAD0_BIAS), pooled, HIDDEN, WIDTH);
    for (int i = 0; i < HIDDEN; i++) first[i] = gelu(first[i]);
    linear(second, W(HEAD1_WEIGHT), W(HEAD1_BIAS), first, HIDDEN, HIDDEN);
    for (int i = 0; i < HIDDEN; i++) second[i] = gelu(second[i]);
    linear(outputs, W(HEAD2_WEIGHT), W(HEAD2_BIAS), second, 2, HIDDEN);
}

static void network(double *outputs, double inputs[STEPS][2]) {
    static double features[STEPS][WIDTH];
    static State states[VENOM_LAYERS];
    memset(states, 0, sizeof states);
    for (int k = 0; k < STEPS; k++) tier1(features[k], states, inputs[k]);
    tier2(outputs, features);
}

/* ---- The energy scale ---- */

/* From 0 to 1 over the calibrated range, and level beyond it. */
static double place(double energy) {
    double low = REAL(SCALE_ENERGY_MIN_EV), high = REAL(SCALE_ENERGY_MAX_EV);
    return fmin(fmax((energy - low) / (high - low), 0), 1);
}

static double energy_of(double mu) {
    double e = REAL(SCALE_CONSTANT_EV) + mu * (REAL(SCALE_LINEAR_EV) + mu * REAL(SCALE_QUADRATIC_EV));
    double x = place(e) * (VENOM_KNOTS - 1);
    int k = x < VENOM_KNOTS - 1 ? (int)x : VENOM_KNOTS - 2;
    return e + (k + 1 - x) * HALF(SCALE_TABLE_EV, k) + (x - k) * HALF(SCALE_TABLE_EV, k + 1);
}

static double sigma_of(double log_variance) {
    double v = fmin(fmax(log_variance, REAL(SCALE_LOG_VARIANCE_FLOOR)), REAL(SCALE_LOG_VARIANCE_CEILING));
    return REAL(SCALE_SIGMA_EV) * exp(v / 2);
}

typedef struct {
    double energy, sigma;
    int flags;
} Photon;

#ifdef VENOM_TAILS
#include "venom_tails.h"
#else

/* ---- The flags ---- */

/* |mean(pulse[start : start + count])|, cut off at the window's end. */
static double level(const Window *window, int start, int count) {
    double re = 0, im = 0;
    if (count > VENOM_WINDOW - start) count = VENOM_WINDOW - start;
    for (int k = start; k < start + count; k++) re += window->pulse[k][0], im += window->pulse[k][1];
    return hypot(re, im) / count;
}

static int moved(const Window *window) {
    double gain = hypot(REAL(FRONT_END_GAIN_RE), REAL(FRONT_END_GAIN_IM));
    double re = window->baseline[0] - REAL(CHECKS_QUIESCENT_RE);
    double im = window->baseline[1] - REAL(CHECKS_QUIESCENT_IM);
    return gain * hypot(re, im) > REAL(CHECKS_QUIESCENT_LIMIT) ||
           window->baseline_rms < REAL(CHECKS_NOISE_LIMIT);
}

static int misshapen(const Window *window, double energy) {
    static const int edges[VENOM_BOXES + 1] = {VENOM_BOX_EDGE0, VENOM_BOX_EDGE1, VENOM_BOX_EDGE2,
                                               VENOM_BOX_EDGE3, VENOM_BOX_EDGE4, VENOM_BOX_EDGE5};
    double t = 2 * place(energy) - 1, residual[2 * VENOM_BOXES], misfit = 0;
    for (int f = 0; f < 2 * VENOM_BOXES; f++) {
        double sum = 0, expected = 0, whitened = 0;
        for (int k = edges[f / 2]; k < edges[f / 2 + 1]; k++) sum += window->pulse[k][f % 2];
        for (int p = VENOM_TERMS - 1; p >= 0; p--)
            expected = expected * t + HALF(CHECKS_SHAPE, f * VENOM_TERMS + p);
        residual[f] = sum / (edges[f / 2 + 1] - edges[f / 2]) - expected;
        for (int g = 0; g <= f; g++) whitened += HALF(CHECKS_WHITENING, f * (f + 1) / 2 + g) * residual[g];
        misfit += whitened * whitened;
    }
    return misfit > REAL(CHECKS_MISFIT_LIMIT) + REAL(CHECKS_MISFIT_SLOPE) * t;
}

static int flags(const Window *window, double energy) {
    double height = level(window, VENOM_LEAD, 4 * BOX), rise = 0;
    double lead = level(window, 0, VENOM_LEAD > 3 ? VENOM_LEAD - 2 : 1);
    for (int k = WHOLE(SCREEN_PEAK_INDEX); k <= VENOM_WINDOW - 2 * BOX; k++)
        rise = fmax(rise, level(window, k + BOX, BOX) - REAL(SCREEN_DECAY_RATIO) * level(window, k, BOX));
    int pile_up = rise > REAL(SCREEN_RISE_LIMIT) || lead > REAL(SCREEN_LEAD_LIMIT) ||
                  window->baseline_rms > REAL(SCREEN_BASELINE_RMS_LIMIT);
    int outside = height < REAL(SCREEN_HEIGHT_MIN) || height > REAL(SCREEN_HEIGHT_MAX) ||
                  energy < REAL(SCALE_ENERGY_MIN_EV) || energy > REAL(SCALE_ENERGY_MAX_EV);
    int found = VENOM_FLAG_PILE_UP * pile_up | VENOM_FLAG_EMPTY * (height < REAL(SCREEN_EMPTY_LIMIT)) |
                VENOM_FLAG_SATURATED * (window->flat_top >= VENOM_FLAT_TOP_SAMPLES);
    if (!found && REAL(CHECKS_QUIESCENT_LIMIT) > 0)
        found = VENOM_FLAG_OPERATING_POINT * moved(window) |
                VENOM_FLAG_SHAPE * (!outside && misshapen(window, energy));
    return found | VENOM_FLAG_OUT_OF_RANGE * outside;
}

static Photon measure_record(float raw[2][SAMPLES]) {
    static Window window;
    double inputs[STEPS][2], out[2];
    front_end(raw, &window);
    for (int k = 0; k < STEPS; k++) {
        inputs[k][0] = window.pulse[k][0] + REAL(FRONT_END_OFFSET_RE);
        inputs[k][1] = window.pulse[k][1] + REAL(FRONT_END_OFFSET_IM);
    }
    network(out, inputs);
    Photon photon = {energy_of(out[0]), sigma_of(out[1]), 0};
    photon.flags = flags(&window, photon.energy);
    return photon;
}

#endif

int main(int argc, char **argv) {
    static float raw[2][SAMPLES];
    long channel;

#ifdef VENOM_TAILS
    if (argc == 3) {
        char *end;
        channel = strtol(argv[2], &end, 10);
        if (*end || end == argv[2]) fail("the channel is not a number");
        load_image(argv[1]);
        select_channel(channel);
        measure_stream();
        return 0;
    }
#endif
    if (argc != 2) fail("usage: venom_eval image.bin < records.txt");
    load_image(argv[1]);
    while (scanf("%ld", &channel) == 1) {
        select_channel(channel);
        memset(raw, 0, sizeof raw);
        for (int i = 0; i < SAMPLES; i++)
            for (int s = 0; s < WHOLE(FRONT_END_SIGNALS); s++)
                if (scanf("%f", &raw[s][i]) != 1 || !isfinite(raw[s][i]))
                    fail("a record is short or not numeric");
        Photon photon = measure_record(raw);
        printf("%ld %.7f %.7f %d\n", channel, photon.energy, photon.sigma, photon.flags);
    }
    if (!feof(stdin)) fail("a record does not begin with a channel number");
    return 0;
}
