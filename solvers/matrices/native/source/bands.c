/* Products of band matrices. Row `width + k` of a band holds its entries (i, i + k). */

#include "common.h"

#if defined(__AVX512F__)
enum { LANES = 8 };
#elif defined(__AVX__)
enum { LANES = 4 };
#else
enum { LANES = 2 };
#endif
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double)), aligned(8), may_alias));
#define AT(pointer, v) (*(const Lanes *)((pointer) + (v) * LANES))
/* So many rows of a product are summed in registers. */
enum { VECTORS = 4, STRIP = VECTORS * LANES };

typedef struct {
    const double *rows;
    int64_t width;
} Band;

/* Add rows `start` to `start + count` of diagonal k of a product to `out`. */
static inline void
add_strip(double *out, int64_t size, int64_t k, int64_t start, int64_t count, Band left, Band right)
{
    int64_t low = most(-left.width, k - right.width), high = least(left.width, k + right.width);
    if (count == STRIP && start + low >= 0 && start + STRIP + high <= size) {
        Lanes sum[VECTORS];
        EACH(v, VECTORS) sum[v] = AT(out, v);
        for (int64_t j = low; j <= high; j++) {
            const double *a = left.rows + (left.width + j) * size + start;
            const double *b = right.rows + (right.width + k - j) * size + start + j;
            EACH(v, VECTORS) sum[v] += AT(a, v) * AT(b, v);
        }
        memcpy(out, sum, sizeof sum);
        return;
    }
    for (int64_t j = low; j <= high; j++) {
        int64_t first = most(start, -j), last = least(start + count, size - j);
        if (first < last)
            add_product(
                out + first - start, 1, left.rows + (left.width + j) * size + first,
                right.rows + (right.width + k - j) * size + first + j, last - first);
    }
}

/* Set diagonals `lowest` to `highest` to those of the sum of so many products of pairs. */
static void sum_products(
    double *out, int64_t size, int64_t lowest, int64_t highest, const Band *pairs, int products)
{
    for (int64_t start = 0; start < size; start += STRIP) {
        int64_t count = least(STRIP, size - start);
        for (int64_t k = lowest; k <= highest; k++) {
            double strip[STRIP] = {0}, *row = out + (k - lowest) * size + start;
            EACH(p, products)
                add_strip(strip, size, k, start, count, pairs[2 * p], pairs[2 * p + 1]);
            if (count == STRIP) copy(row, strip, STRIP);
            else copy(row, strip, count);
        }
    }
}

/* Fill the lower diagonals of a symmetric band from the upper ones. */
static void mirror(double *band, int64_t size, int64_t width)
{
    for (int64_t k = 1; k <= width; k++) {
        int64_t outside = least(k, size);
        clear(band + (width - k) * size, outside);
        copy(band + (width - k) * size + outside, band + (width + k) * size, size - outside);
    }
}

void sdre_band_product(
    int64_t size, const double *left, int64_t left_width, const double *right, int64_t right_width,
    double *out, int64_t width)
{
    Band pair[] = {{left, left_width}, {right, right_width}};
    sum_products(out, size, -width, width, pair, 1);
}

/* A'X + XC + Q, which must be symmetric, so that only its upper half is summed. */
void sdre_band_residual(
    int64_t size, const double *transposed, int64_t A_width, const double *X, int64_t X_width,
    const double *C, int64_t C_width, const double *Q, int64_t Q_width, double *out, int64_t width)
{
    Band pairs[] = {{transposed, A_width}, {X, X_width}, {X, X_width}, {C, C_width}};
    sum_products(out + width * size, size, 0, width, pairs, 2);
    EACH(i, (least(Q_width, width) + 1) * size) out[width * size + i] += Q[Q_width * size + i];
    mirror(out, size, width);
}

/* -(C'D + DC) within the band of a symmetric D. Both are given by their upper diagonals, those
   above the main one times sqrt(2). `work` takes the whole band of D. */
void sdre_lyapunov_product(
    int64_t size, const double *transposed, const double *C, int64_t C_width, const double *upper,
    int64_t width, double *out, double *work)
{
    Band pairs[] = {{transposed, C_width}, {work, width}, {work, width}, {C, C_width}};
    double *D = work + width * size, root = sqrt(2);
    /* With D times sqrt(2) throughout, only the main diagonals need another factor. */
    EACH(i, size) D[i] = -root * upper[i];
    for (int64_t k = 1; k <= width; k++) {
        int64_t inside = most(size - k, 0);
        EACH(i, inside) D[k * size + i] = -upper[k * size + i];
        clear(D + k * size + inside, size - inside);
    }
    mirror(work, size, width);
    sum_products(out, size, 0, width, pairs, 2);
    EACH(i, size) out[i] *= 1 / root;
}

static double dot(const double *first, const double *second, int64_t count)
{
    Lanes sum[VECTORS] = {{0}};
    double total = 0;
    int64_t i = 0;
    for (; i + STRIP <= count; i += STRIP)
        EACH(v, VECTORS) sum[v] += AT(first + i, v) * AT(second + i, v);
    for (; i < count; i++) total += first[i] * second[i];
    EACH(v, VECTORS)
        EACH(lane, LANES) total += sum[v][lane];
    return total;
}

/* Conjugate gradients on that product, from zero. `work` is five times as large as `upper`.
   Returns the iterations taken. */
int64_t sdre_lyapunov_cg(
    int64_t size, const double *transposed, const double *C, int64_t C_width, const double *upper,
    int64_t width, double error, int64_t limit, double *restrict answer, double *work)
{
    int64_t length = (width + 1) * size, count = 0;
    double *residual = work, *direction = residual + length, *image = direction + length;
    double squared = dot(upper, upper, length);
    copy(residual, upper, length), copy(direction, upper, length), clear(answer, length);
    for (; squared > error * error && count < limit; count++) {
        double last = squared, step, ratio;
        sdre_lyapunov_product(
            size, transposed, C, C_width, direction, width, image, image + length);
        step = squared / dot(direction, image, length);
        EACH(i, length) residual[i] -= step * image[i];
        squared = dot(residual, residual, length), ratio = squared / last;
        EACH(i, length)
            answer[i] += step * direction[i], direction[i] = residual[i] + ratio * direction[i];
    }
    return count;
}
