// One launch in a process of its own, because sanitizers cannot be loaded into a running Python.
// The argument names the kernel. Standard input: 64-bit blocks, threads, shared bytes and the number of buffers; each
// buffer's length (0 for null) and bytes; then the numbers. Standard output: the buffers' bytes after the launch.

#include <cstdio>

#include "library.cu"

static long long read_integer() {
    long long value;
    if (std::fread(&value, sizeof value, 1, stdin) != 1) std::abort();
    return value;
}

int main(int, char** names) {
    const int blocks = read_integer(), threads = read_integer(), shared_bytes = read_integer();
    std::vector<std::vector<char>> buffers(read_integer());
    std::vector<long long> words;
    for (std::vector<char>& buffer : buffers) {
        buffer.resize(read_integer());
        if (!buffer.empty() && std::fread(buffer.data(), buffer.size(), 1, stdin) != 1) std::abort();
        words.push_back(reinterpret_cast<long long>(buffer.data()));
    }
    for (long long word; std::fread(&word, sizeof word, 1, stdin) == 1;) words.push_back(word);
    words.shrink_to_fit();

    const char* error = ndmd_prepare(names[1], 0, shared_bytes);
    if (!error) error = ndmd_launch(names[1], 0, nullptr, blocks, threads, shared_bytes, words.data());
    if (error) return std::fputs(error, stderr), 1;
    for (const std::vector<char>& buffer : buffers) {
        if (!buffer.empty()) std::fwrite(buffer.data(), buffer.size(), 1, stdout);
    }
}
