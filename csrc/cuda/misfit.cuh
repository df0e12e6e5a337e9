// The misfit of one chain's visibilities, with the stations' phases of all its groups solved side by side.
// ndmd_fast/kernels/instructions.py states it. A thread takes a pair of stations, a station or a row of one group.

namespace ndmd {

constexpr float PHASE_LEAK = 0.5;
constexpr int PHASE_ITERATIONS = 2;

using Phasor = ComplexOf<float>;

struct Misfit {
    int groups, most_stations, rows;
    int model, weights, out, adjoints, scratch;  // nodes
    // Places in the tables.
    int stations;             // (G)
    int pair_ends, by_pair;   // (S × S × G + 1) and (N): the rows of each pair, the later station first
    int row_pairs, observed;  // (N, 3): the group and both stations; (N) complex
};

__device__ inline float modulus(Phasor z) { return sqrtf(power(z) + 1e-24f); }
__device__ inline Phasor unit(Phasor z) { return rsqrtf(power(z) + 1e-24f) * z; }

// Groups are the last axis of every array, so that a warp reads neighbouring words. All threads call every method.
struct StationPhases {
    const int S, G;
    Phasor *const coupling, *const phasor;  // (S, S, G), (S, G)
    float *const matrix, *const inverse_pivot, *const pull;

    __device__ StationPhases(const Misfit& m, float* nodes)
        : S(m.most_stations), G(m.groups), coupling(reinterpret_cast<Phasor*>(nodes + m.scratch)),
          phasor(coupling + S * S * G), matrix(reinterpret_cast<float*>(phasor + S * G)),
          inverse_pivot(matrix + S * S * G), pull(inverse_pivot + S * G) {}

    __device__ int at(int a, int b, int group) const { return (a * S + b) * G + group; }
    __device__ float inverse(int a, int b, int group) const {
        return matrix[at(a, b, group)] * inverse_pivot[a * G + group];
    }

    __device__ void couple(const Misfit& m, const int* tables, const float* nodes) const {
        const Phasor* model = reinterpret_cast<const Phasor*>(nodes + m.model);
        const Phasor* observed = reinterpret_cast<const Phasor*>(tables + m.observed);
        FOR_OWN(n, S * S * G) {
            const int a = n / G / S, b = n / G % S, mirrored = at(b, a, n % G);
            if (b > a) continue;
            Phasor sum{};
            for (int k = tables[m.pair_ends + n]; k < tables[m.pair_ends + n + 1]; ++k) {
                const int row = tables[m.by_pair + k];
                sum = sum + nodes[m.weights + row] * (observed[row] * conjugate(model[row]));
            }
            coupling[n] = sum, coupling[mirrored] = conjugate(sum);
            matrix[n] = matrix[mirrored] = modulus(sum) + (b ? 0 : PHASE_LEAK);
        }
        FOR_OWN(group, S ? G : 0) phasor[group] = {1, 0};
        __syncthreads();
    }

    // Gauss-Jordan elimination on the couplings' strengths, with station 0 as the ground. A pivot is the sum of what
    // still joins its station to the others, so nothing is ever subtracted, and float32 is enough for any weights.
    // Station 0 has no row to work on, and finds the first phases meanwhile. Gives this thread's share of Σ log|H|.
    __device__ float invert(const int* stations) const {
        float log_determinant = 0;
        for (int k = 1; k < S; ++k) {
            FOR_OWN(n, S * G) {
                const int a = n / G, group = n % G;
                if (a == 0) {
                    Phasor sum{};
                    for (int b = 0; b < k; ++b) sum = sum + coupling[at(k, b, group)] * phasor[b * G + group];
                    phasor[k * G + group] = unit(sum);
                    continue;
                }
                float *const row = matrix + at(a, 0, group), *const pivot_row = matrix + at(k, 0, group);
                float pivot = pivot_row[0];
                for (int b = k + 1; b < S; ++b) pivot += pivot_row[b * G];
                if (a == k) {
                    row[k * G] = 1, inverse_pivot[n] = 1 / pivot;
                    if (k < stations[group]) log_determinant += logf(pivot);
                    continue;
                }
                const float share = row[k * G] / pivot;
                for (int first = 0; first < S; first += AT_ONCE) {  // a load would wait for any store before it
                    float entries[AT_ONCE];
                    _Pragma("unroll") for (int i = 0, b = first; i < AT_ONCE; ++i, ++b) {
                        entries[i] = b == k || b >= S ? share : row[b * G] + share * pivot_row[b * G];
                    }
                    _Pragma("unroll") for (int i = 0; i < AT_ONCE; ++i) {
                        if (first + i < S) row[(first + i) * G] = entries[i];
                    }
                }
            }
            __syncthreads();
        }
        return log_determinant;
    }

    __device__ void refine() const {
        FOR_OWN(n, S * G) {
            Phasor sum{};
            for (int b = 0; b < S; ++b) sum = sum + coupling[at(n / G, b, n % G)] * phasor[b * G + n % G];
            pull[n] = (sum * conjugate(phasor[n])).imag;
        }
        __syncthreads();
        FOR_OWN(n, S * G) {
            if (n < G) continue;
            float turn = 0;
            for (int b = 1; b < S; ++b) turn += inverse(n / G, b, n % G) * pull[b * G + n % G];
            phasor[n] = unit(phasor[n] * Phasor{1, turn});
        }
        __syncthreads();
    }
};

__device__ inline void misfit(const Misfit& m, const int* tables, float* nodes) {
    const StationPhases phases(m, nodes);
    phases.couple(m, tables, nodes);
    float sum = phases.invert(tables + m.stations);
    _Pragma("unroll 1") for (int iteration = 0; iteration < PHASE_ITERATIONS; ++iteration) phases.refine();
    FOR_OWN(row, m.rows) {
        const int *const pair = tables + m.row_pairs + 3 * row, group = pair[0], a = pair[1], b = pair[2];
        const Phasor model = reinterpret_cast<const Phasor*>(nodes + m.model)[row];
        Phasor calibrated = reinterpret_cast<const Phasor*>(tables + m.observed)[row], volume{};
        if (a) {
            const Phasor coupling = phases.coupling[phases.at(a, b, group)];
            float variance = phases.inverse(a, a, group);
            if (b) variance += phases.inverse(b, b, group) - 2 * phases.inverse(a, b, group);
            volume = variance * (calibrated * conjugate(unit(coupling)));
            calibrated = calibrated * (conjugate(phases.phasor[a * m.groups + group]) * phases.phasor[b * m.groups + group]);
        }
        const Phasor residual = model - calibrated;
        const float weight = nodes[m.weights + row];
        sum += weight * power(residual);
        nodes[m.adjoints + m.weights + row] = 0.5f * (power(residual) + (volume * conjugate(model)).real);
        reinterpret_cast<Phasor*>(nodes + m.adjoints + m.model)[row] = weight * (residual + 0.5f * volume);
    }
    sum = block_sum(sum, reinterpret_cast<float*>(shared_memory));
    if (threadIdx.x == 0) nodes[m.out] = 0.5f * sum;
}

}  // namespace ndmd
