// Runs the levels that ndmd_fast/kernels/cuda/schedule.py makes of a program, for the one chain of a block.
// kernels/cuda/encoding.py writes the tables, which are 32-bit words, and the structs within them.

namespace ndmd {

constexpr float LARGEST_EXPONENT = 40;
constexpr int SLICE_THREADS = 32;
enum Function { identity, exponential, logarithm, cosine, reciprocal };

// For the outputs that a thread works on at once. One instruction loads them all.
template <class Word>
struct alignas(4 * AT_ONCE) Several {
    Word each[AT_ONCE];
};

// A warp takes a slice of outputs, whose terms are padded to one length. All is laid out in the order of its threads.
struct Terms {
    Several<int> first[SLICE_THREADS], second[SLICE_THREADS];
    Several<float> weight[SLICE_THREADS];
};

struct Product {
    int rows, columns, depth, out, left, left_row, left_step, right, right_step, right_column, left_is_table;
};

struct Level {
    int slices, products, misfits;  // how many the levels before it have
};

struct Program {  // places in the tables, at whose start it stands
    int levels, slice_ends, outputs, terms, products, misfits;
    int parameters, parameter_count, adjoints;
};

// Unlike fminf and fmaxf, it keeps NaN, by which the sampler knows a chain that has broken down.
__device__ inline float clamped(float x, float low, float high) { return x < low ? low : x > high ? high : x; }

__device__ inline float apply(int function, float x) {
    if (function == identity) return x;
    if (function == exponential) return expf(clamped(x, -LARGEST_EXPONENT, LARGEST_EXPONENT));
    if (function == logarithm) return logf(x);
    return function == cosine ? cospif(x * 0.318309886f) : 1 / x;  // cosf needs local memory for large arguments
}

struct Interpreter {
    const int* const tables;
    float* const nodes;

    template <class Entry>
    __device__ const Entry* table(int place) const {
        return reinterpret_cast<const Entry*>(tables + place);
    }
    __device__ const Program& program() const { return *table<Program>(0); }

    __device__ void sum_terms(int slice, int lane) const {
        const int* const ends = tables + program().slice_ends + slice;
        const Several<int> outputs = table<Several<int>>(program().outputs)[slice * SLICE_THREADS + lane];
        const Terms* const terms = table<Terms>(program().terms);
        float sums[AT_ONCE] = {};
        _Pragma("unroll 2") for (int k = ends[0], end = ends[1]; k < end; ++k) {
            const Several<int> first = terms[k].first[lane], second = terms[k].second[lane];
            const Several<float> weight = terms[k].weight[lane];
            _Pragma("unroll") for (int i = 0; i < AT_ONCE; ++i) {
                sums[i] += weight.each[i] * nodes[first.each[i]] * nodes[second.each[i]];
            }
        }
        _Pragma("unroll") for (int i = 0; i < AT_ONCE; ++i) {
            const int output = outputs.each[i];  // 8 × its node + its function; 0 is padding
            if (output) nodes[output >> 3] = apply(output & 7, sums[i]);
        }
    }

    // Several rows of one column. They lie `tiles` apart, so that the threads of a single column read neighbours.
    __device__ void multiply(const Product& p, int tiles, int tile, int column) const {
        const float *left = p.left_is_table ? table<float>(p.left) : nodes + p.left;
        const float* right = nodes + p.right + column * p.right_column;
        float sums[AT_ONCE] = {};
        int offsets[AT_ONCE];
        _Pragma("unroll") for (int i = 0; i < AT_ONCE; ++i) {
            offsets[i] = tile + i * tiles < p.rows ? (tile + i * tiles) * p.left_row : 0;
        }
        _Pragma("unroll 4") for (int k = p.depth; k > 0; --k, left += p.left_step, right += p.right_step) {
            _Pragma("unroll") for (int i = 0; i < AT_ONCE; ++i) sums[i] += left[offsets[i]] * *right;
        }
        _Pragma("unroll") for (int i = 0; i < AT_ONCE; ++i) {
            if (tile + i * tiles < p.rows) nodes[p.out + (tile + i * tiles) * p.columns + column] = sums[i];
        }
    }

    __device__ void run(int level) const {
        const Level from = table<Level>(program().levels)[level], to = table<Level>(program().levels)[level + 1];
        int items = (to.slices - from.slices) * SLICE_THREADS;
        FOR_OWN(item, items) sum_terms(from.slices + item / SLICE_THREADS, item % SLICE_THREADS);
        for (int number = from.products; number < to.products; ++number) {
            const Product p = table<Product>(program().products)[number];
            const int tiles = (p.rows + AT_ONCE - 1) / AT_ONCE, count = tiles * p.columns;
            // It begins at the first idle warp, so that small products run side by side.
            const int first = (threadIdx.x + blockDim.x - items % blockDim.x) % blockDim.x;
            for (int item = first; item < count; item += blockDim.x) multiply(p, tiles, item / p.columns, item % p.columns);
            items += (count + SLICE_THREADS - 1) / SLICE_THREADS * SLICE_THREADS;
        }
        for (int number = from.misfits; number < to.misfits; ++number) {
            const Misfit m = table<Misfit>(program().misfits)[number];
            misfit(m, tables, nodes);
        }
        __syncthreads();
    }
};

}  // namespace ndmd
