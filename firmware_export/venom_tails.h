/* The part of venom_eval.c for models trained for a count rate: the front end for crowded data, and the
 * flags, corrections and time of each photon that it finds. The manual's image format defines every step.
 */
#define RING 1024 /* holds a tick, the trigger's filter and its delay */
#define AT(n) ((int)((n) & (RING - 1)))
#define LEAD VENOM_TAIL_LEAD
#define RATIO as_float(image[VENOM_TAIL_RATIO_OFFSET])
#define EDGE_TAP(j) as_float(image[VENOM_TAIL_TAPS_OFFSET + (j)])
#define DECAY(k) as_float(image[VENOM_TAIL_DECAY_OFFSET + (k)])
#define LIMIT(name) HALF(TAIL_SCREEN_HALVES, VENOM_TAIL_SCREEN_##name##_INDEX)
#define TIMING(name) HALF(TIMING_HALVES, VENOM_TIMING_##name##_INDEX)
#define CORRECTION(name) HALF(CORRECTION_HALVES, VENOM_CORRECTION_##name##_INDEX)
#define BASELINE(name) HALF(BASELINE_HALVES, VENOM_BASELINE_##name##_INDEX)
#define NEVER (-(1LL << 40))

/* What is known of a photon when it triggers, and its window as that fills. */
typedef struct {
    long long sample, gap, quiet;
    double fraction, height, sharpness, tail, mean_gap, lead_misfit, moved, noise;
    double window[STEPS][2];
    int lead, after, clipped;
} Edge;

typedef struct Channel {
    struct { /* what each pass over a record starts afresh */
        double m, c, tail, box[2], box_steps, y[RING][2], edge[RING], boxes[LEAD][2], last[2];
        long long sample, since, boxed, clipped, forced;
        int filled, stay[2], pending;
        Edge photon;
    } now;
    double rest[2], error[2], steps, noise, mean_gap;
    long long quiet, fresh;
    int tracking, counting;
    void (*found)(const struct Channel *);
} Channel;

static double square(double x) { return x * x; }

static double noise_gain(double level) {
    return square(1 + REAL(RESPONSE_BEND_RE) * level) + square(REAL(RESPONSE_BEND_IM) * level);
}

static void restart(Channel *ch) {
    memset(&ch->now, 0, sizeof ch->now);
    ch->now.clipped = ch->now.forced = NEVER;
}

static void reset(Channel *ch) {
    memset(ch, 0, sizeof *ch);
    ch->rest[0] = REAL(RESPONSE_REST_RE), ch->rest[1] = REAL(RESPONSE_REST_IM);
    ch->mean_gap = REAL(EDGE_TRAINED_GAP), ch->counting = 1;
    restart(ch);
}

/* ---- Every sample ---- */

/* From z to y, in which pulses add, and the trigger's filter of that. */
static void linearise(Channel *ch, const double *z, long long n) {
    int signals = WHOLE(FRONT_END_SIGNALS);
    double x = z[0] - ch->rest[0], v = signals == 2 ? z[1] - ch->rest[1] : 0;
    double w_re = REAL(RESPONSE_GAIN_RE) * x - REAL(RESPONSE_GAIN_IM) * v;
    double w_im = REAL(RESPONSE_GAIN_RE) * v + REAL(RESPONSE_GAIN_IM) * x;
    double d_re = 1 - REAL(RESPONSE_BEND_RE) * w_re + REAL(RESPONSE_BEND_IM) * w_im;
    double d_im = -REAL(RESPONSE_BEND_RE) * w_im - REAL(RESPONSE_BEND_IM) * w_re;
    double divisor = fmax(square(d_re) + square(d_im), 1.0 / 64);
    double n_re = (w_re * d_re + w_im * d_im) / divisor, n_im = (w_im * d_re - w_re * d_im) / divisor;

    double p = n_re - REAL(RESPONSE_MEMORY_RE) * ch->now.m, *edge = ch->now.edge + AT(n);
    ch->now.y[AT(n)][0] = p + ch->now.c;
    ch->now.y[AT(n)][1] = n_im - REAL(RESPONSE_MEMORY_IM) * ch->now.m;
    ch->now.m += REAL(RESPONSE_MEMORY_RATE) * (n_re - ch->now.m);
    ch->now.c = RATIO * ch->now.c +
                p * (RATIO - 1 + REAL(RESPONSE_DECAY_RATE) * (1 + REAL(RESPONSE_RECOMBINATION) * p));
    *edge = 0;
    for (int j = 0; j < 2 * VENOM_TAIL_EDGE_SAMPLES; j++)
        *edge += REAL(EDGE_GAIN) * EDGE_TAP(j) * ch->now.y[AT(n - 2 * VENOM_TAIL_EDGE_SAMPLES + 1 + j)][0];
}

static int clips(Channel *ch, const double *z) {
    int signals = WHOLE(FRONT_END_SIGNALS), flat = 0;
    double away = 0;
    for (int s = 0; s < signals; s++) {
        ch->now.stay[s] = z[s] == ch->now.last[s] ? ch->now.stay[s] + 1 : 0;
        ch->now.last[s] = z[s];
        flat |= ch->now.stay[s] >= VENOM_FLAT_TOP_SAMPLES - 1;
        away += square(z[s] - ch->rest[s]);
    }
    return flat && away * (square(REAL(RESPONSE_GAIN_RE)) + square(REAL(RESPONSE_GAIN_IM))) > 0.1;
}

static int is_peak(const Channel *ch, long long n) {
    const double *edge = ch->now.edge, height = edge[AT(n)], threshold = REAL(EDGE_THRESHOLD);
    for (int apart = 1; apart <= VENOM_TAIL_REACH; apart++)
        if (height <= edge[AT(n - apart)] || height < edge[AT(n + apart)]) return 0;
    return height > fmax(threshold, threshold + REAL(EDGE_TAIL_THRESHOLD) * (noise_gain(ch->now.tail) - 1));
}

static void close_window(Channel *ch) {
    if (!ch->now.pending) return;
    ch->now.pending = 0;
    ch->now.photon.after = (int)ch->now.boxed;
    if (ch->found) ch->found(ch);
}

/* The edge filter's value n peaks. */
static void open_window(Channel *ch, long long n) {
    const double *edge = ch->now.edge, before = edge[AT(n - 1)], after = edge[AT(n + 1)];
    const long long whole = ch->now.boxed - VENOM_TAIL_RISE_BOXES;
    const int half = VENOM_TAIL_REACH / 2;
    Edge *e = &ch->now.photon;
    double curvature = 2 * edge[AT(n)] - before - after, total[2] = {0, 0}, worst = 0;

    e->sample = n - VENOM_TAIL_EDGE_SAMPLES + 1;
    e->height = edge[AT(n)];
    e->fraction = curvature > 0 ? fmin(fmax((after - before) / 2 / curvature, -0.5), 0.5) : 0;
    e->sharpness = e->height - (edge[AT(n - half)] + edge[AT(n + half)]) / 2;
    e->tail = ch->now.tail, e->gap = ch->now.since, e->clipped = ch->now.clipped > e->sample;
    if (ch->tracking) ch->mean_gap += (fmin((double)e->gap, 4 * REAL(EDGE_TRAINED_GAP)) - ch->mean_gap) / 64;
    e->mean_gap = ch->mean_gap, e->quiet = ch->quiet, e->noise = ch->noise;
    e->moved = hypot(ch->rest[0] - REAL(RESPONSE_REST_RE), ch->rest[1] - REAL(RESPONSE_REST_IM)) *
               hypot(REAL(RESPONSE_GAIN_RE), REAL(RESPONSE_GAIN_IM));

    e->lead = whole < 0 ? 0 : whole > LEAD ? LEAD : (int)whole;
    for (int k = 0; k < STEPS; k++) e->window[k][0] = 0, e->window[k][1] = -0.5;
    for (int back = 1; back <= e->lead; back++) {
        for (int s = 0; s < 2; s++)
            total[s] += e->window[LEAD - back][s] = ch->now.boxes[(ch->now.boxed - back) % LEAD][s];
        worst = fmax(worst, hypot(total[0], total[1]));
    }
    e->lead_misfit = worst / sqrt(e->lead ? e->lead : 1);

    ch->now.tail += e->height;
    ch->now.since = ch->now.boxed = ch->now.filled = 0;
    ch->now.box[0] = ch->now.box[1] = ch->now.box_steps = 0;
    ch->now.pending = 1;
}

static void add_to_box(Channel *ch, long long n) {
    const double *y = ch->now.y[AT(n)], *last = ch->now.y[AT(n - 1)];
    double *box = ch->now.box, *mean = ch->now.boxes[ch->now.boxed % LEAD];
    box[0] += y[0] - ch->now.tail, box[1] += y[1];
    ch->now.box_steps += fabs(y[0] - last[0]) + fabs(y[1] - last[1]);
    ch->now.tail *= RATIO, ch->now.since++;
    if (++ch->now.filled < VENOM_TAIL_BOX) return;

    if (ch->counting && ch->now.since > VENOM_TAIL_QUIET_SAMPLES) {
        ch->error[0] += box[0], ch->error[1] += box[1], ch->steps += ch->now.box_steps;
        ch->quiet += VENOM_TAIL_BOX, ch->fresh += VENOM_TAIL_BOX;
    }
    mean[0] = box[0] / VENOM_TAIL_BOX, mean[1] = box[1] / VENOM_TAIL_BOX;
    box[0] = box[1] = ch->now.box_steps = ch->now.filled = 0;
    ch->now.boxed++;
    if (!ch->now.pending) return;
    int k = LEAD + (int)ch->now.boxed - 1;
    ch->now.photon.window[k][0] = mean[0] + ch->now.photon.height * DECAY(k);
    ch->now.photon.window[k][1] = mean[1];
    if (k == STEPS - 1) close_window(ch);
}

/* ---- Every tick ---- */

static void follow_rest(Channel *ch) {
    double re = REAL(RESPONSE_GAIN_RE), im = REAL(RESPONSE_GAIN_IM), *error = ch->error;
    if (ch->quiet < VENOM_TAIL_SETTLING_SAMPLES) return;
    if (ch->quiet > VENOM_TAIL_TRACKING_SAMPLES) ch->quiet = VENOM_TAIL_TRACKING_SAMPLES;
    ch->noise += (ch->steps - (double)ch->fresh * ch->noise) / (double)ch->quiet;
    ch->steps = 0, ch->fresh = 0;
    if (!ch->tracking) return;
    ch->rest[0] += (error[0] * re + error[1] * im) / (square(re) + square(im)) / (double)ch->quiet;
    ch->rest[1] += (error[1] * re - error[0] * im) / (square(re) + square(im)) / (double)ch->quiet;
    error[0] = error[1] = 0;
}

static void tick(Channel *ch, double z[VENOM_TICK][2], int count) {
    const long long first = ch->now.sample, end = first + count;
    for (long long n = first; n < end; n++) {
        linearise(ch, z[n - first], n);
        if (clips(ch, z[n - first])) ch->now.photon.clipped = 1, ch->now.clipped = end;
    }
    for (long long n = first; n < end; n++) {
        long long judged = n - VENOM_TAIL_REACH;
        if (judged - VENOM_TAIL_EDGE_SAMPLES + 1 == ch->now.forced || is_peak(ch, judged)) {
            close_window(ch);
            open_window(ch, judged);
        }
        add_to_box(ch, n - VENOM_TAIL_DELAY);
    }
    follow_rest(ch);
    ch->now.sample = end;
}

/* ---- Every photon ---- */

static int edge_flags(const Edge *e, double amplitude, double misfit, int *photons) {
    double g = noise_gain(e->tail + e->height);
    double low = (LIMIT(EDGE_PER_AMPLITUDE) * amplitude + LIMIT(EDGE_PER_TAIL) * e->tail - e->height) /
                 fmax(LIMIT(EDGE_LIMIT) + LIMIT(EDGE_SLOPE) * g, 1e-9);
    double blunt = (e->height * (LIMIT(SHARPNESS) + LIMIT(SHARPNESS_SLOPE) / g) - e->sharpness) /
                   fmax(LIMIT(BLUNT_LIMIT) + LIMIT(BLUNT_SLOPE) * g, 1e-9);
    int room = e->lead >= 2 && e->after >= VENOM_TAIL_RISE_BOXES + 2;
    *photons = 1 + (fmax(low, blunt) > 1.25 && room && !e->clipped &&
                    amplitude > 2 * LIMIT(EMPTY_LIMIT) && amplitude < 2 * LIMIT(AMPLITUDE_MAX));
    int unresolved = !room || e->tail > LIMIT(TAIL_MAX) || low > 1 || low < -2 || blunt > 1;
    int misshapen = misfit > LIMIT(MISFIT_LIMIT) + LIMIT(MISFIT_SLOPE) * g ||
                    e->lead_misfit > LIMIT(LEAD_LIMIT) + LIMIT(LEAD_SLOPE) * e->tail;
    int elsewhere = e->quiet < VENOM_TAIL_SETTLING_SAMPLES || !(e->moved <= LIMIT(MOVED_LIMIT)) ||
                    fabs(e->noise - LIMIT(NOISE)) > (0.2 + 4 / sqrt((double)e->quiet)) * LIMIT(NOISE);
    int lone = e->gap >= VENOM_TAIL_LONE_SAMPLES && e->after == STEPS - LEAD;
    return VENOM_FLAG_PILE_UP * unresolved | VENOM_FLAG_EMPTY * (amplitude < LIMIT(EMPTY_LIMIT)) |
           VENOM_FLAG_SATURATED * e->clipped | VENOM_FLAG_OPERATING_POINT * elsewhere |
           VENOM_FLAG_OUT_OF_RANGE * (amplitude < LIMIT(AMPLITUDE_MIN) || amplitude > LIMIT(AMPLITUDE_MAX)) |
           VENOM_FLAG_SHAPE * misshapen |
           VENOM_FLAG_TOO_BRIGHT * (1.5 * e->mean_gap < REAL(EDGE_TRAINED_GAP) && !lone);
}

static Photon measure_edge(const Edge *e, int in_record, int *photons) {
    const int first = LEAD + VENOM_TAIL_RISE_BOXES, stop = LEAD + e->after;
    double a = e->height, across = 0, misfit = 0, sum = 0, expected = 0, re = 0, im = 0;
    for (int k = first; k < stop; k++) sum += e->window[k][0], expected += DECAY(k);
    if (stop > first) a = sum / expected;
    for (int k = first; k < stop; k++) {
        re += e->window[k][0] - a * DECAY(k), im += e->window[k][1];
        misfit = fmax(misfit, hypot(re, im) / sqrt(stop - first)), across = im / expected;
    }

    double inputs[STEPS][2], out[2];
    for (int k = 0; k < STEPS; k++)
        for (int s = 0; s < 2; s++) inputs[k][s] = (float)e->window[k][s];
    network(out, inputs);
    if (in_record)
        out[0] += (across - a * (BASELINE(USUAL) + BASELINE(USUAL_SLOPE) * a)) *
                  (BASELINE(WEIGHT) + a * (BASELINE(WEIGHT_SLOPE) + BASELINE(WEIGHT_SQUARE) * a));
    double mu = fmin(fmax(out[0], CORRECTION(MU_MIN)), CORRECTION(MU_MAX)), t = fmin(e->tail, LIMIT(TAIL_MAX));
    out[0] += t * (CORRECTION(SHIFT) + CORRECTION(SHIFT_MU) * mu + CORRECTION(SHIFT_TAIL) * t);
    out[1] += t * (CORRECTION(WIDENING) + CORRECTION(WIDENING_MU) * mu + CORRECTION(WIDENING_TAIL) * t) +
              CORRECTION(LEVEL) + CORRECTION(LEVEL_MU) * mu;

    Photon photon = {energy_of(out[0]), sigma_of(out[1]), edge_flags(e, a, misfit, photons)};
    if (!(out[1] <= CORRECTION(LIMIT) + mu * (CORRECTION(LIMIT_MU) + mu * CORRECTION(LIMIT_SQUARE))))
        photon.flags |= VENOM_FLAG_PILE_UP;
    if (photon.energy < REAL(SCALE_ENERGY_MIN_EV) || photon.energy > REAL(SCALE_ENERGY_MAX_EV))
        photon.flags |= VENOM_FLAG_OUT_OF_RANGE;
    return photon;
}

/* ---- A stream ---- */

static void print_photon(const Channel *ch) {
    const Edge *e = &ch->now.photon;
    if (e->sample < VENOM_TAIL_EDGE_SAMPLES) return; /* the stream began on a tail */
    double h = fmax(e->height, REAL(EDGE_THRESHOLD));
    double late = TIMING(DELAY) + TIMING(TAIL_DELAY) / noise_gain(e->tail) +
                  TIMING(TOP_DELAY) / noise_gain(e->tail + h);
    double noise = TIMING(INNER_VARIANCE) + TIMING(OUTER_VARIANCE) * square(noise_gain(e->tail + h / 2));
    int photons;
    Photon photon = measure_edge(e, 0, &photons);
    while (photons--)
        printf("%lld %.4f %.4f %.7f %.7f %d\n", e->sample, (double)e->sample + e->fraction - late,
               sqrt(TIMING(VARIANCE) + noise / square(h)), photon.energy, photon.sigma, photon.flags);
}

static void measure_stream(void) {
    static Channel ch;
    double z[VENOM_TICK][2];
    float value;
    int signals = WHOLE(FRONT_END_SIGNALS), values = 0;
    reset(&ch);
    ch.tracking = 1, ch.found = print_photon;
    while (scanf("%f", &value) == 1 && isfinite(value)) {
        z[values / signals][values % signals] = value;
        if (++values == VENOM_TICK * signals) tick(&ch, z, VENOM_TICK), values = 0;
    }
    if (!feof(stdin) || values % signals) fail("the stream is not numeric, or ends within a sample");
    tick(&ch, z, values / signals);
    close_window(&ch);
}

/* ---- A record ---- */

static Edge primary; /* the photon nearest the trigger */
static long long primary_distance;

static void keep_nearest(const Channel *ch) {
    long long distance = llabs(ch->now.photon.sample - VENOM_SAMPLES_BEFORE);
    if (distance < primary_distance) primary = ch->now.photon, primary_distance = distance;
}

static void pass(Channel *ch, float raw[2][SAMPLES], int samples) {
    double z[VENOM_TICK][2];
    for (int n = 0; n < samples; n++) {
        for (int s = 0; s < 2; s++) z[n % VENOM_TICK][s] = raw[s][n];
        if (n % VENOM_TICK == VENOM_TICK - 1 || n == samples - 1) tick(ch, z, n % VENOM_TICK + 1);
    }
    close_window(ch);
}

static Photon measure_record(float raw[2][SAMPLES]) {
    static Channel ch;
    const int baseline = VENOM_SAMPLES_BEFORE - VENOM_BASELINE_GAP;
    double mean[2] = {0, 0}, variance = 0;
    for (int s = 0; s < 2; s++) {
        for (int n = 0; n < baseline; n++) mean[s] += (double)raw[s][n] / baseline;
        for (int n = 0; n < baseline; n++) variance += square(raw[s][n] - mean[s]) / baseline;
    }
    int calm = variance <= REAL(EDGE_BASELINE_VARIANCE_LIMIT);

    /* A first pass measures the noise and, unless the baseline is calm, the quiescent point. */
    reset(&ch);
    if (calm) ch.rest[0] = mean[0], ch.rest[1] = mean[1];
    if (calm) ch.now.since = VENOM_TAIL_QUIET_SAMPLES - VENOM_TAIL_DELAY - VENOM_TAIL_BOX + 1;
    pass(&ch, raw, calm ? baseline : SAMPLES);
    ch.tracking = !calm;
    follow_rest(&ch);
    if (calm && ch.quiet < VENOM_TAIL_SETTLING_SAMPLES)
        ch.noise = ch.steps / (double)(ch.quiet ? ch.quiet : 1), ch.quiet = VENOM_TAIL_SETTLING_SAMPLES;
    ch.tracking = ch.counting = 0, ch.steps = 0, ch.fresh = 0, ch.found = keep_nearest;

    primary_distance = VENOM_TAIL_EDGE_SAMPLES;
    for (int force = 0; force < 2 && primary_distance == VENOM_TAIL_EDGE_SAMPLES; force++) {
        restart(&ch);
        ch.now.since = calm * VENOM_TAIL_TRACKING_SAMPLES;
        if (force) ch.now.forced = VENOM_SAMPLES_BEFORE;
        pass(&ch, raw, SAMPLES);
    }
    int photons;
    return measure_edge(&primary, 1, &photons);
}
