/* Small dense linear algebra. A `width` is rounded up to whole packs, so its array must be padded. */
#ifndef SH_DENSE_H
#define SH_DENSE_H

#include <math.h>

#include "pack.h"

/* An export of a small plant leaves out the code that pays only for long vectors, such as the loops below
 * that take four packs at a time. */
#if defined(SH_STATES)
#define LARGE_PLANT (SH_STATES > 4)
#else
#define LARGE_PLANT 1
#endif

SH_INLINE void fill(double *to, double value, int width)
{
    FOR_PACKS (i, width) store(to + i, repeated(value));
}

SH_INLINE void copy(double *restrict to, const double *restrict from, int width)
{
    if (SH_LANES == 1)
        memcpy(to, from, width * sizeof(double));
    else
        FOR_PACKS (i, width) store(to + i, load(from + i));
}

SH_INLINE void add_multiple(double *to, double factor, const double *from, int width)
{
    for (; LARGE_PLANT && SH_LANES == 1 && width >= 4; width -= 4, to += 4, from += 4) {
        to[0] += factor * from[0];
        to[1] += factor * from[1];
        to[2] += factor * from[2];
        to[3] += factor * from[3];
    }
    FOR_PACKS (i, width) store(to + i, load(to + i) + factor * load(from + i));
}

SH_INLINE void multiple(double *to, double factor, const double *from, int width)
{
    FOR_PACKS (i, width) store(to + i, factor * load(from + i));
}

SH_INLINE double dot(const double *a, const double *b, int width)
{
    pack sum = repeated(0.0);
    for (; LARGE_PLANT && SH_LANES == 1 && width >= 4; width -= 4, a += 4, b += 4)
        sum = sum + a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3];
    FOR_PACKS (i, width) sum += load(a + i) * load(b + i);
    return lane_sum(sum);
}

/* The same for arrays that are not padded, or were just written entry by entry. */
SH_INLINE double plain_dot(const double *a, const double *b, int count)
{
    double sum = 0.0;
    for (int i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

/* to += factor rows v, where `to` need not be padded. */
SH_INLINE void add_products(double *to, double factor, const double *rows, int count, const double *v,
                            int width, int stride)
{
    for (; LARGE_PLANT && count >= 4; count -= 4, to += 4, rows += 4 * stride) {
        pack a = repeated(0.0), b = a, c = a, d = a;
        FOR_PACKS (i, width) {
            const pack entries = load(v + i);
            a += entries * load(rows + i);
            b += entries * load(rows + stride + i);
            c += entries * load(rows + 2 * stride + i);
            d += entries * load(rows + 3 * stride + i);
        }
        to[0] += factor * lane_sum(a);
        to[1] += factor * lane_sum(b);
        to[2] += factor * lane_sum(c);
        to[3] += factor * lane_sum(d);
    }
    for (int j = 0; j < count; j++) to[j] += factor * dot(rows + j * stride, v, width);
}

/* One pack of sum + factors[0] * row 0 + factors[1] * row 1 + ... */
SH_INLINE pack combined(pack sum, const double *factors, int count, const double *rows, int stride)
{
    for (int j = 0; j < count; j++) sum += factors[j] * load(rows + j * stride);
    return sum;
}

/* to = base + rows' factors, where each row has `width` entries. `base` may be NULL, or `to`. */
SH_INLINE void combine(double *to, const double *base, const double *factors, int count, const double *rows,
                       int width)
{
    const int stride = PADDED(width);
    const int unrolled = LARGE_PLANT ? (width + SH_LANES - 1) / (4 * SH_LANES) * (4 * SH_LANES) : 0;
    for (int i = 0; i < unrolled; i += 4 * SH_LANES) {
        pack a = repeated(0.0), b = a, c = a, d = a;
        if (base)
            a = load(base + i), b = load(base + i + SH_LANES), c = load(base + i + 2 * SH_LANES),
            d = load(base + i + 3 * SH_LANES);
        const double *row = rows + i;
        for (int j = 0; j < count; j++, row += stride) {
            a += factors[j] * load(row);
            b += factors[j] * load(row + SH_LANES);
            c += factors[j] * load(row + 2 * SH_LANES);
            d += factors[j] * load(row + 3 * SH_LANES);
        }
        store(to + i, a), store(to + i + SH_LANES, b), store(to + i + 2 * SH_LANES, c),
            store(to + i + 3 * SH_LANES, d);
    }
    for (int i = unrolled; i < width; i += SH_LANES)
        store(to + i, combined(base ? load(base + i) : repeated(0.0), factors, count, rows + i, stride));
}

SH_INLINE double largest_magnitude(const double *values, int width)
{
    pack least = repeated(0.0);
    FOR_PACKS (i, width) least = lanewise_min(least, lanewise_min(load(values + i), -load(values + i)));
    return -lane_min(least);
}

SH_INLINE int all_finite(const double *values, int count)
{
    for (int i = 0; i < count; i++)
        if (!(fabs(values[i]) < HUGE_VAL)) return 0;
    return 1;
}

/* product = base + left' right, where both have `depth` rows and all have the same stride. `base` may be
 * NULL. With `lower_only`, entries above the diagonal are left undefined. */
SH_INLINE void multiply_transposed(double *product, const double *base, const double *left,
                                   const double *right, int height, int depth, int width, int stride,
                                   int lower_only)
{
    int i = 0;
    /* Four rows at a time share each load, and hide the latency of the additions. */
    for (; i + 4 <= height; i += 4) {
        FOR_PACKS (column, lower_only ? i + 4 : width) {
            pack a = repeated(0.0), b = a, c = a, d = a;
            if (base) {
                a = load(base + i * stride + column);
                b = load(base + (i + 1) * stride + column);
                c = load(base + (i + 2) * stride + column);
                d = load(base + (i + 3) * stride + column);
            }
            for (int j = 0; j < depth; j++) {
                const double *factors = left + j * stride + i;
                const pack entries = load(right + j * stride + column);
                a += factors[0] * entries;
                b += factors[1] * entries;
                c += factors[2] * entries;
                d += factors[3] * entries;
            }
            store(product + i * stride + column, a);
            store(product + (i + 1) * stride + column, b);
            store(product + (i + 2) * stride + column, c);
            store(product + (i + 3) * stride + column, d);
        }
    }
    for (; i < height; i++) {
        FOR_PACKS (column, lower_only ? i + 1 : width) {
            pack sum = base ? load(base + i * stride + column) : repeated(0.0);
            for (int j = 0; j < depth; j++) sum += left[j * stride + i] * load(right + j * stride + column);
            store(product + i * stride + column, sum);
        }
    }
}

#endif
