/* Products and Gauss-Seidel sweeps with a symmetric matrix, of which the upper triangle is stored.
 *
 * Row i is entries starts[i] to starts[i + 1], the first of which stands on the diagonal and is not
 * read here. The rest serve twice while they are in the cache: as a row of the upper triangle, and
 * as a column of the lower one. Index is PETSc's integer type.
 */

#define ROW_TIMES(x)                                                                               \
  double sum = 0;                                                                                  \
  _Pragma("omp simd reduction(+ : sum)") for (Index k = starts[i] + 1; k < starts[i + 1]; k++)     \
      sum += values[k] * x[columns[k]]

#define ADD_COLUMN(y, factor)                                                                      \
  _Pragma("omp simd") for (Index k = starts[i] + 1; k < starts[i + 1]; k++)                        \
      y[columns[k]] += values[k] * factor

/* Find where the rows of the upper triangle of a full matrix will start. Columns are sorted. */
void count_upper(Index n, const Index *full_starts, const Index *full_columns, Index *starts) {
  starts[0] = 0;
  for (Index i = 0; i < n; i++) {
    Index k = full_starts[i + 1];
    while (k > full_starts[i] && full_columns[k - 1] > i) k--;
    starts[i + 1] = starts[i] + 1 + full_starts[i + 1] - k;
  }
}

/* Copy that triangle, with the given entries on its diagonal. */
void copy_upper(Index n, const Index *starts, Index *columns, double *values,
                const Index *full_starts, const Index *full_columns, const double *full_values,
                const double *diagonal) {
  for (Index i = 0; i < n; i++) {
    columns[starts[i]] = i;
    values[starts[i]] = diagonal[i];
    Index shift = full_starts[i + 1] - starts[i + 1];
    for (Index k = starts[i] + 1; k < starts[i + 1]; k++) {
      columns[k] = full_columns[k + shift];
      values[k] = full_values[k + shift];
    }
  }
}

/* y += Ax. */
void add_product(Index n, const Index *starts, const Index *columns, const double *values,
                 const double *diagonal, const double *restrict x, double *restrict y) {
  for (Index i = 0; i < n; i++) {
    double sum = 0, here = x[i];
#pragma omp simd reduction(+ : sum)
    for (Index k = starts[i] + 1; k < starts[i + 1]; k++) {
      sum += values[k] * x[columns[k]];
      y[columns[k]] += values[k] * here;
    }
    y[i] += sum + diagonal[i] * here;
  }
}

/* Relax Ax = b forward and then backward. This overwrites b. */
void sweep(Index n, const Index *starts, const Index *columns, const double *values,
           const double *diagonal, double *restrict b, double *restrict x) {
  for (Index i = 0; i < n; i++) {
    ROW_TIMES(x);
    double minus = (sum - b[i]) * (1 / diagonal[i]);
    x[i] = -minus;
    ADD_COLUMN(b, minus);
  }
  for (Index i = n - 1; i >= 0; i--) {
    ROW_TIMES(x);
    x[i] = (b[i] - sum) * (1 / diagonal[i]);
  }
}

/* The same from x = 0. On return b holds the residual, which stems from the backward changes. */
void sweep_from_zero(Index n, const Index *starts, const Index *columns, const double *values,
                     const double *diagonal, double *restrict b, double *restrict x) {
  for (Index i = 0; i < n; i++) {
    double minus = -b[i] * (1 / diagonal[i]);
    x[i] = -minus;
    ADD_COLUMN(b, minus);
  }
  for (Index i = n - 1; i >= 0; i--) {
    ROW_TIMES(x);
    double minus = sum * (1 / diagonal[i]);
    x[i] -= minus;
    b[i] = 0;
    ADD_COLUMN(b, minus);
  }
}
