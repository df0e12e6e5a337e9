// The C interface that ndmd_fast/kernels/cuda/launchers.py loads. It needs neither Python's nor torch's headers.
// Each function returns null, or CUDA's description of what went wrong.

#include <cuda_runtime.h>

#include "gains.cuh"

#define EXPORT extern "C" __attribute__((visibility("default")))

static const char* describe(cudaError_t error) { return error == cudaSuccess ? nullptr : cudaGetErrorString(error); }

// Loads the kernel on a device, and lets it use more than the default 48 KiB of shared memory.
EXPORT const char* ndmd_prepare_gains(int device, int most_shared_bytes) {
    if (const char* error = describe(cudaSetDevice(device))) return error;
    return describe(cudaFuncSetAttribute(solve_gains, cudaFuncAttributeMaxDynamicSharedMemorySize, most_shared_bytes));
}

// Queues the kernel on `stream` and returns at once. The arguments are copied, so a CUDA graph can record the call.
EXPORT const char* ndmd_launch_gains(int device, cudaStream_t stream, int blocks, int threads, int shared_bytes,
                                     ndmd::GainArguments* arguments) {
    if (const char* error = describe(cudaSetDevice(device))) return error;
    void* parameters[] = {arguments};
    return describe(cudaLaunchKernel(solve_gains, dim3(blocks), dim3(threads), parameters, shared_bytes, stream));
}
