// Small Hermitian systems in shared memory, worked on by all the threads of a block.
// Every function that takes a Systems must be called by the whole block, and ends with a barrier.

namespace ndmd {

using Complex = ComplexOf<double>;

__device__ inline double conjugate(double x) { return x; }
__device__ inline double power(double x) { return x * x; }

// Where entry (row, column), row > column, lies in a packed strict lower triangle.
__device__ inline int packed(int row, int column) { return row * (row - 1) / 2 + column; }

// `count` matrices of `size` × `size`. Their vectors lie end to end, so index n is row n % size of system n / size.
template <class Number>
struct Systems {
    int count, size;
    Number* triangles;
    double* inverse_pivots;  // 1 / L_kk, once factored

    __device__ int rows() const { return count * size; }
    __device__ Number* triangle_of(int n) const { return triangles + n / size * packed(size, 0); }
};

// Replaces matrices whose diagonal entries all equal `diagonal` by their Cholesky factors L.
// A matrix that is not positive definite gets pivots that are not finite.
template <class Number>
__device__ inline void factor(const Systems<Number>& systems, double diagonal) {
    for (int k = 0; k < systems.size; ++k) {
        FOR_OWN(n, systems.rows()) {
            const int i = n % systems.size;
            if (i < k) continue;
            Number* row = systems.triangle_of(n) + packed(i, 0);
            const Number* pivot_row = systems.triangle_of(n) + packed(k, 0);
            // Each thread works out the pivot for itself, which saves a barrier for each column.
            double pivot = diagonal;
            Number entry = i > k ? row[k] : Number{};
            for (int j = 0; j < k; ++j) {
                pivot -= power(pivot_row[j]);
                entry = entry - row[j] * conjugate(pivot_row[j]);
            }
            if (i > k) {
                row[k] = rsqrt(pivot) * entry;
            } else {
                systems.inverse_pivots[n] = rsqrt(pivot);
            }
        }
        __syncthreads();
    }
}

// Replaces `vector` by (L Lᴴ)⁻¹ vector.
template <class Number>
__device__ inline void solve(const Systems<Number>& systems, Number* vector) {
    const int size = systems.size;
    for (int sweep = 0; sweep < 2; ++sweep) {
        const bool forward = sweep == 0;
        for (int done = 0; done + 1 < size; ++done) {
            const int k = forward ? done : size - 1 - done;
            FOR_OWN(n, systems.rows()) {
                const int i = n % size, known = n - i + k;
                if (forward ? i <= k : i >= k) continue;
                const Number* lower = systems.triangle_of(n);
                const Number entry = forward ? lower[packed(i, k)] : conjugate(lower[packed(k, i)]);
                vector[n] = vector[n] - systems.inverse_pivots[known] * (entry * vector[known]);
            }
            __syncthreads();
        }
        FOR_OWN(n, systems.rows()) vector[n] = systems.inverse_pivots[n] * vector[n];
        __syncthreads();
    }
}

// Replaces the factors by the strict lower triangles of (L Lᵀ)⁻¹, whose diagonals go to `diagonals`.
// `scratch` is as large as the triangles, and receives L⁻¹.
__device__ inline void invert(const Systems<double>& systems, double* scratch, double* diagonals) {
    const int size = systems.size;
    const Systems<double> roots{systems.count, size, scratch, systems.inverse_pivots};
    FOR_OWN(n, systems.rows()) {
        const int j = n % size;
        const double *lower = systems.triangle_of(n), *inverse_pivot = systems.inverse_pivots + n - j;
        double* root = roots.triangle_of(n);
        double diagonal = power(inverse_pivot[j]);
        for (int i = j + 1; i < size; ++i) {
            double sum = lower[packed(i, j)] * inverse_pivot[j];
            for (int k = j + 1; k < i; ++k) sum += lower[packed(i, k)] * root[packed(k, j)];
            root[packed(i, j)] = -sum * inverse_pivot[i];
            diagonal += power(root[packed(i, j)]);
        }
        diagonals[n] = diagonal;
    }
    __syncthreads();
    FOR_OWN(n, systems.rows()) {
        const int i = n % size;
        const double* root = roots.triangle_of(n);
        for (int j = 0; j < i; ++j) {
            double sum = systems.inverse_pivots[n] * root[packed(i, j)];
            for (int k = i + 1; k < size; ++k) sum += root[packed(k, i)] * root[packed(k, j)];
            systems.triangle_of(n)[packed(i, j)] = sum;
        }
    }
    __syncthreads();
}

}  // namespace ndmd
