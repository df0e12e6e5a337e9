// What all the kernels share. No header is included, so that NVRTC needs no CUDA toolkit.

// Shares the indices 0 to count − 1 among the block's threads. A thread keeps the same indices in every such loop.
// Most of these loops go round once, so unrolling them would only slow the compiler.
#define FOR_OWN(index, count) _Pragma("unroll 1") for (int index = threadIdx.x; index < (count); index += blockDim.x)

extern "C" {
extern __shared__ double shared_memory[];
}

namespace ndmd {

constexpr int AT_ONCE = 4;  // loads that a thread has under way, where memory bounds it

template <class Real>
struct ComplexOf {
    Real real, imag;

    friend __device__ ComplexOf operator+(ComplexOf a, ComplexOf b) { return {a.real + b.real, a.imag + b.imag}; }
    friend __device__ ComplexOf operator-(ComplexOf a, ComplexOf b) { return {a.real - b.real, a.imag - b.imag}; }
    friend __device__ ComplexOf operator*(Real a, ComplexOf b) { return {a * b.real, a * b.imag}; }
    friend __device__ ComplexOf operator*(ComplexOf a, ComplexOf b) {
        return {a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real};
    }
    friend __device__ ComplexOf conjugate(ComplexOf z) { return {z.real, -z.imag}; }
    friend __device__ Real power(ComplexOf z) { return z.real * z.real + z.imag * z.imag; }
};

// The sum of one term from each thread. All threads get the same bits, so they may branch on it around a barrier.
template <class Real>
__device__ inline Real block_sum(Real term, Real* terms) {
    constexpr unsigned warp = 32;
    terms[threadIdx.x] = term;
    __syncthreads();
    if (blockDim.x > warp) {
        if (threadIdx.x < warp) {
            for (unsigned other = threadIdx.x + warp; other < blockDim.x; other += warp) term += terms[other];
            terms[threadIdx.x] = term;
        }
        __syncthreads();
    }
    Real sum = 0;
    for (unsigned thread = 0; thread < warp && thread < blockDim.x; ++thread) sum += terms[thread];
    __syncthreads();
    return sum;
}

}  // namespace ndmd
