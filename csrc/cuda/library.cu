// The C interface that ndmd_fast/kernels/cuda/launchers.py loads. It needs neither Python's nor torch's headers.
// Each function returns null, or CUDA's description of what went wrong.

#include <cuda_runtime.h>

#include <cstring>

// The headers include nothing themselves, because NVRTC is handed them as one text, in this order.
#include "block.cuh"
#include "cholesky.cuh"
#include "gains.cuh"
#include "misfit.cuh"
#include "program.cuh"
#include "chains.cuh"

#define EXPORT extern "C" __attribute__((visibility("default")))

template <class Call>
static const char* with_kernel(const char* name, int device, Call call) {
    cudaError_t error = cudaSetDevice(device);
    if (error == cudaSuccess) error = std::strcmp(name, "solve_gains") ? call(run_chains) : call(solve_gains);
    return error == cudaSuccess ? nullptr : cudaGetErrorString(error);
}

// Loads a kernel on a device, and lets it use more than the default 48 KiB of shared memory.
EXPORT const char* ndmd_prepare(const char* name, int device, int most_shared_bytes) {
    return with_kernel(name, device, [&](auto kernel) {
        return cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize, most_shared_bytes);
    });
}

// Queues a kernel on `stream` and returns at once. The arguments are copied, so a CUDA graph can record the call.
EXPORT const char* ndmd_launch(const char* name, int device, cudaStream_t stream, int blocks, int threads,
                               int shared_bytes, void* arguments) {
    return with_kernel(name, device, [&](auto kernel) {
        return cudaLaunchKernel(kernel, dim3(blocks), dim3(threads), &arguments, shared_bytes, stream);
    });
}
