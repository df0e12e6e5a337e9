// Enough of CUDA to build csrc/cuda, unchanged, for the host: each CUDA thread is a real thread, and
// __syncthreads() is a real barrier. Blocks run one after another, each in fresh shared memory of the exact size.
#pragma once

#include <pthread.h>

#include <algorithm>
#include <cmath>
#include <cstdlib>
#include <thread>
#include <vector>

#define __device__
#define __global__
#define __shared__
#define __launch_bounds__(threads, blocks)
#define __syncthreads() host::synchronise(__LINE__)
// Turns the kernels' `extern __shared__ double shared_memory[]` into the declaration of this pointer.
#define shared_memory (*host_shared_memory)
extern "C" {
double (*host_shared_memory)[];
}

using std::isfinite;
using std::isinf;
inline double rsqrt(double x) { return 1 / std::sqrt(x); }
inline float rsqrtf(float x) { return 1 / std::sqrt(x); }
inline float cospif(float x) { return std::cos(M_PI * x); }
inline void sincospi(double x, double* sine, double* cosine) { sincos(M_PI * x, sine, cosine); }

struct dim3 {
    unsigned x;
    explicit dim3(unsigned length = 0) : x(length) {}
};
static thread_local dim3 threadIdx;
static dim3 blockIdx, blockDim;

using cudaError_t = const char*;
using cudaStream_t = void*;
constexpr cudaError_t cudaSuccess = nullptr;
enum cudaFuncAttribute { cudaFuncAttributeMaxDynamicSharedMemorySize };

// What the last launch was given, for tests to read.
extern "C" {
int launch_device = -1;
void* launch_stream = nullptr;
}

namespace host {

constexpr int DEVICES = 2, MOST_THREADS = 1024, DEFAULT_SHARED_BYTES = 48 * 1024, SM_89_SHARED_BYTES = 99 * 1024;
static int device = 0, allowed_shared_bytes[DEVICES] = {DEFAULT_SHARED_BYTES, DEFAULT_SHARED_BYTES};
// Two are used in turn. With one, the thread sanitizer would order a thread that is slow to wake after the others'
// next arrival, and so miss nearly every race.
static pthread_barrier_t barriers[2];
static thread_local int turn;
static thread_local unsigned long barriers_met;  // a hash of their lines

// Leaving out the barrier on one line shows that the thread sanitizer would notice.
static const char* const skip_request = std::getenv("SKIP_BARRIER_ON_LINE");
static const int skipped_line = skip_request ? std::atoi(skip_request) : 0;

inline void synchronise(int line) {
    barriers_met = 31 * barriers_met + line;
    if (line != skipped_line) pthread_barrier_wait(&barriers[turn ^= 1]);
}

}  // namespace host

inline const char* cudaGetErrorString(cudaError_t error) { return error; }

inline cudaError_t cudaSetDevice(int device) {
    if (device < 0 || device >= host::DEVICES) return "invalid device ordinal";
    host::device = device;
    return cudaSuccess;
}

template <class Kernel>
cudaError_t cudaFuncSetAttribute(Kernel*, cudaFuncAttribute, int bytes) {
    if (bytes > host::SM_89_SHARED_BYTES) return "more shared memory than the device has";
    host::allowed_shared_bytes[host::device] = bytes;
    return cudaSuccess;
}

template <class Argument>
cudaError_t cudaLaunchKernel(void (*kernel)(Argument), dim3 blocks, dim3 threads, void** parameters, int shared_bytes,
                             cudaStream_t stream) {
    if (blocks.x == 0 || threads.x == 0 || threads.x > host::MOST_THREADS) return "invalid configuration argument";
    if (shared_bytes > host::allowed_shared_bytes[host::device]) return "more shared memory than was asked for";
    launch_device = host::device, launch_stream = stream, blockDim = threads;
    for (blockIdx.x = 0; blockIdx.x < blocks.x; ++blockIdx.x) {
        std::vector<unsigned char> memory(shared_bytes, 0xff);  // NaN, so that a read before a write spoils the result.
        host_shared_memory = reinterpret_cast<double(*)[]>(memory.data());
        std::vector<unsigned long> paths(threads.x);
        std::vector<std::thread> block;
        for (pthread_barrier_t& barrier : host::barriers) pthread_barrier_init(&barrier, nullptr, threads.x);
        for (unsigned index = 0; index < threads.x; ++index) {
            block.emplace_back([&, index] {
                threadIdx.x = index;
                kernel(*static_cast<Argument*>(parameters[0]));
                paths[index] = host::barriers_met;
            });
        }
        for (std::thread& thread : block) thread.join();
        for (pthread_barrier_t& barrier : host::barriers) pthread_barrier_destroy(&barrier);
        if (std::count(paths.begin(), paths.end(), paths[0]) != threads.x) return "threads met different barriers";
    }
    return cudaSuccess;
}
