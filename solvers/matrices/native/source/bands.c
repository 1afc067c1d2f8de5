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

/* Diagonals that lie a multiple of so many entries apart evict each other from the cache. Then a
   panel of rows is copied at a time, with an odd number of cache lines between its diagonals. */
enum { CONFLICT = 128, PANEL = 256, LINE = 8 };

typedef struct {
    const double *rows;
    int64_t width;
} Band;

/* The entries of a band from row `first` on, with its diagonals `stride` apart. */
typedef struct {
    const double *rows;
    int64_t width, stride, first;
} Panel;

static inline const double *entry(const Panel *panel, int64_t k, int64_t i)
{
    return panel->rows + (panel->width + k) * panel->stride + (i - panel->first);
}

/* Add rows `start` to `start + count` of diagonal k of a product to `out`. */
static inline void add_strip(
    double *out, int64_t size, int64_t k, int64_t start, int64_t count, const Panel *left,
    const Panel *right)
{
    int64_t low = most(-left->width, k - right->width), high = least(left->width, k + right->width);
    if (count == STRIP && start + low >= 0 && start + STRIP + high <= size) {
        Lanes sum[VECTORS];
        EACH(v, VECTORS) sum[v] = AT(out, v);
        for (int64_t j = low; j <= high; j++) {
            const double *a = entry(left, j, start), *b = entry(right, k - j, start + j);
            EACH(v, VECTORS) sum[v] += AT(a, v) * AT(b, v);
        }
        memcpy(out, sum, sizeof sum);
        return;
    }
    for (int64_t j = low; j <= high; j++) {
        int64_t first = most(start, -j), last = least(start + count, size - j);
        if (first < last)
            add_product(
                out + first - start, 1, entry(left, j, first), entry(right, k - j, first + j),
                last - first);
    }
}

/* Copy the rows of a band from `top - reach` to `top + PANEL + reach`. */
static Panel
copied_panel(double *out, int64_t stride, Band band, int64_t size, int64_t top, int64_t reach)
{
    int64_t first = most(top - reach, 0), last = least(top + PANEL + reach, size);
    EACH(k, 2 * band.width + 1) copy(out + k * stride, band.rows + k * size + first, last - first);
    return (Panel){out, band.width, stride, first};
}

/* Set diagonals `lowest` to `highest` to those of the sum of one or two products of pairs. */
static void sum_products(
    double *out, int64_t size, int64_t lowest, int64_t highest, const Band *pairs, int products)
{
    int64_t reach[4], strides[4], ends[5] = {0};
    double *copies = NULL;
    EACH(p, 2 * products) {
        reach[p] = p % 2 ? pairs[p - 1].width : 0;
        strides[p] = LINE * (((PANEL + 2 * reach[p]) / LINE + 1) | 1);
        ends[p + 1] = ends[p] + strides[p] * (2 * pairs[p].width + 1);
    }
    /* If there is no memory for the copies, it is only slower. */
    if (size % CONFLICT == 0) copies = malloc((size_t)ends[2 * products] * sizeof *copies);
    for (int64_t top = 0; top < size; top += PANEL) {
        Panel panels[4];
        EACH(p, 2 * products)
            panels[p] =
                copies ? copied_panel(copies + ends[p], strides[p], pairs[p], size, top, reach[p])
                       : (Panel){pairs[p].rows, pairs[p].width, size, 0};
        for (int64_t start = top; start < least(top + PANEL, size); start += STRIP) {
            int64_t count = least(STRIP, size - start);
            for (int64_t k = lowest; k <= highest; k++) {
                double strip[STRIP] = {0}, *row = out + (k - lowest) * size + start;
                EACH(p, products)
                    add_strip(strip, size, k, start, count, panels + 2 * p, panels + 2 * p + 1);
                if (count == STRIP) copy(row, strip, STRIP); /* A known length needs no call. */
                else copy(row, strip, count);
            }
        }
    }
    free(copies);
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
