// The sampler's kernel: a block for each chain runs some levels of a program, and after the last takes a Langevin step.
// `Chains.advance` in ndmd_fast/kernels/reference/chains.py states the step, and its names are kept here.

namespace ndmd {

constexpr float FASTEST = 5, LONGEST_STEP = 0.4;

// Python fills this as an array of 64-bit words.
struct ChainArguments {
    float* values;  // (chains, nodes)
    const int* tables;
    float *velocity, *squares;  // (chains, parameters). Without a velocity, no step is taken
    const float* scale;
    float* step;  // (chains)
    const unsigned* keys;
    float* sums;  // (chains, watches)
    const long long* watched;
    float* last_force;  // (chains, parameters)
    int* count;         // (chains): the steps taken so far
    long long nodes, first_level, end_level, watches;
    double friction, stiffness, pace;
};

__device__ inline float uniform(unsigned counter) {
    counter = (counter ^ counter >> 16) * 0x7feb352du;
    counter = (counter ^ counter >> 15) * 0x2c1b3c6du;
    return ((counter >> 9) * (1.f / (1 << 23)) - 0.5f) * 3.46410162f;
}

__device__ inline void langevin_step(const ChainArguments& args, const Program& program, float* nodes) {
    const int size = program.parameter_count, count = args.count[blockIdx.x];
    const int* const place = args.tables + program.parameters;
    const long long first = 1ll * blockIdx.x * size;
    const float step = args.step[blockIdx.x], *const scale = args.scale + first;
    float *const velocity = args.velocity + first, *const terms = reinterpret_cast<float*>(shared_memory);
    FOR_OWN(i, args.watches) args.sums[blockIdx.x * args.watches + i] += nodes[args.watched[i]];

    float change = 0, along = 0, speed = 0;
    FOR_OWN(i, size) {
        const float gradient = nodes[program.adjoints + place[i]] + nodes[place[i]], force = gradient * scale[i];
        const float difference = count ? force - args.last_force[first + i] : 0, old = velocity[i];
        const float pushed = clamped(old - step * force, -FASTEST, FASTEST);
        args.squares[first + i] += gradient * gradient, args.last_force[first + i] = force, velocity[i] = pushed;
        change += difference * difference, along += difference * old, speed += pushed * pushed;
    }
    change = block_sum(change, terms), along = block_sum(along, terms), speed = block_sum(speed, terms);

    const float normal = rsqrtf(speed / size), kept = expf(-float(args.friction) * step), fresh = sqrtf(1 - kept * kept);
    const unsigned counter = args.keys[blockIdx.x] + unsigned(count) * size;
    FOR_OWN(i, size) {
        const float before = normal * velocity[i], after = kept * before + fresh * uniform(counter + i);
        nodes[place[i]] += 0.5f * step * scale[i] * (before + after), velocity[i] = after;
    }
    if (threadIdx.x == 0) {
        const float slack = count ? clamped(1 - step * change / fabsf(along) / float(args.stiffness), -2, 1) : 0;
        args.step[blockIdx.x] = clamped(step * (1 + float(args.pace) * slack), 0, LONGEST_STEP);
        args.count[blockIdx.x] = count + 1;
    }
}

}  // namespace ndmd

extern "C" __global__ void __launch_bounds__(1024, 1) run_chains(const ndmd::ChainArguments arguments) {
    const ndmd::Interpreter interpreter{arguments.tables, arguments.values + blockIdx.x * arguments.nodes};
    for (int level = arguments.first_level; level < arguments.end_level; ++level) interpreter.run(level);
    if (arguments.velocity) ndmd::langevin_step(arguments, interpreter.program(), interpreter.nodes);
}
