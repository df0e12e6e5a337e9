// One launch in a process of its own, because sanitizers cannot be loaded into a running Python.
// Standard input: 64-bit blocks, threads, shared bytes, stations and iterations; then each buffer's length (0 for
// null) and bytes. Standard output: the buffers' bytes after the launch.

#include <cstddef>
#include <cstdio>
#include <cstring>

#include "library.cu"

static long long read_integer() {
    long long value;
    if (std::fread(&value, sizeof value, 1, stdin) != 1) std::abort();
    return value;
}

int main() {
    const int blocks = read_integer(), threads = read_integer(), shared_bytes = read_integer();
    ndmd::GainArguments arguments;
    arguments.stations = read_integer();
    arguments.iterations = read_integer();
    std::vector<std::vector<char>> buffers(offsetof(ndmd::GainArguments, stations) / sizeof(void*));
    std::vector<char*> addresses;
    for (std::vector<char>& buffer : buffers) {
        buffer.resize(read_integer());
        if (!buffer.empty() && std::fread(buffer.data(), buffer.size(), 1, stdin) != 1) std::abort();
        addresses.push_back(buffer.data());
    }
    std::memcpy(&arguments, addresses.data(), addresses.size() * sizeof(void*));

    const char* error = ndmd_prepare_gains(0, shared_bytes);
    if (!error) error = ndmd_launch_gains(0, nullptr, blocks, threads, shared_bytes, &arguments);
    if (error) return std::fputs(error, stderr), 1;
    for (const std::vector<char>& buffer : buffers) {
        if (!buffer.empty()) std::fwrite(buffer.data(), buffer.size(), 1, stdout);
    }
}
