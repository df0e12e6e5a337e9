// The batched gain solver: one block for each frame, in float64, without atomics.
// ndmd_fast/kernels/reference/gains.py states the method, and its names are kept here.
// A vector of 2S numbers holds the S log-amplitudes and then the S phases.

namespace ndmd {

constexpr double PI = 3.141592653589793;
constexpr int CONVERGED = 0, UNCONVERGED = 1, FAILED = 2;
constexpr double NARROWEST_PRIOR = 1e-9, WIDEST_PRIOR = 1e3, FREE_PHASE_VARIANCE = 6.283185307179586;
constexpr double STOP_BELOW = 1e-6, UNCONVERGED_ABOVE = 1e-2;
constexpr double EIGEN_SHIFT = 1e-9, EIGEN_TILT = 1e-3;
constexpr int EIGEN_ITERATIONS = 3;

// Python fills this as an array of 64-bit words.
struct GainArguments {
    const Complex *model, *observed;              // (N,)
    const double* sigma;                          // (N,)
    const double *amplitude_prior, *phase_prior;  // (S,)
    const Complex* start;                         // (T, S), or null for a cold start
    const long long* pair;                        // (N,): (frame × S + station1) × S + station2
    const bool* present;                          // (T, S)
    const long long* order;                       // (N,): the rows, sorted by frame and then by baseline
    const long long* frame_offsets;               // (T + 1,)
    double *loss, *chi2;                          // (T,)
    Complex* log_gains;                           // (T, S)
    double *dof, *amplitude_variance;             // (T,), (T, S)
    int* status;                                  // (T,)
    Complex* gradient;                            // (N,)
    long long stations, iterations;
};

struct Baseline {
    int first, second;

    __device__ int slot() const { return first > second ? packed(first, second) : packed(second, first); }
};

// One frame's work. Every method must be called by the whole block, unless it is const.
struct Frame {
    const GainArguments& args;
    const int S;
    const long long first_station, first_row, end_row;
    // In shared memory: five triangles, nine vectors of 2S, and a term for each thread.
    double *weight, *hessians, *inverse_pivots, *scale, *precision, *prior_pull;
    double *logs, *trial, *downhill, *step, *terms;
    Complex *ratio, *gains;

    __device__ Frame(const GainArguments& arguments, double* memory)
        : args(arguments),
          S(int(args.stations)),
          first_station(blockIdx.x * args.stations),
          first_row(args.frame_offsets[blockIdx.x]),
          end_row(args.frame_offsets[blockIdx.x + 1]) {
        const auto take = [&memory](int doubles) { return (memory += doubles) - doubles; };
        const int pairs = packed(S, 0);
        ratio = reinterpret_cast<Complex*>(take(2 * pairs)), hessians = take(2 * pairs), weight = take(pairs);
        gains = reinterpret_cast<Complex*>(take(2 * S)), inverse_pivots = take(2 * S), scale = take(2 * S);
        precision = take(2 * S), prior_pull = take(2 * S), logs = take(2 * S), trial = take(2 * S);
        downhill = take(2 * S), step = take(2 * S), terms = take(blockDim.x);
    }

    __device__ Systems<double> systems() const { return {2, S, hessians, inverse_pivots}; }

    __device__ Baseline baseline_of(long long row) const {
        const int pair = int(args.pair[row] - first_station * S);
        return {pair / S, pair % S};
    }

    __device__ Complex ratio_of(int i, int j) const {
        return i > j ? ratio[packed(i, j)] : conjugate(ratio[packed(j, i)]);
    }

    __device__ static double wrapped(double phase) { return phase - 2 * PI * rint(phase / (2 * PI)); }

    __device__ void load_priors() {
        FOR_OWN(n, 2 * S) {
            const double prior = n < S ? args.amplitude_prior[n] : args.phase_prior[n - S];
            const bool is_free = n >= S && isinf(prior);
            // Not fmin and fmax, which would hide a NaN.
            const double bounded = prior > WIDEST_PRIOR ? WIDEST_PRIOR : prior;
            const double width = bounded < NARROWEST_PRIOR ? NARROWEST_PRIOR : bounded;
            precision[n] = 1 / (is_free ? FREE_PHASE_VARIANCE : width * width);
            prior_pull[n] = is_free ? 0 : precision[n];
        }
    }

    // The thread that meets a baseline's first row sums all of its rows.
    __device__ void sum_pairs() {
        FOR_OWN(slot, packed(S, 0)) weight[slot] = 0, ratio[slot] = {0, 0};
        __syncthreads();
        for (long long head = first_row + threadIdx.x; head < end_row; head += blockDim.x) {
            const int slot = baseline_of(args.order[head]).slot();
            if (head > first_row && baseline_of(args.order[head - 1]).slot() == slot) continue;
            double total = 0;
            Complex product{0, 0};
            for (long long rank = head; rank < end_row; ++rank) {
                const long long row = args.order[rank];
                const Baseline baseline = baseline_of(row);
                if (baseline.slot() != slot) break;
                const double row_weight = 1 / power(args.sigma[row]);
                const Complex term = row_weight * (conjugate(args.model[row]) * args.observed[row]);
                total += row_weight * power(args.model[row]);
                product = product + (baseline.first > baseline.second ? term : conjugate(term));
            }
            weight[slot] = total;
            ratio[slot] = (total > 0 ? 1 / total : 0) * product;
        }
        __syncthreads();
    }

    __device__ void set_gains(const double* at) {
        FOR_OWN(i, S) {
            double sine, cosine;
            sincospi(at[S + i] / PI, &sine, &cosine);
            gains[i] = exp(at[i]) * Complex{cosine, sine};
        }
        __syncthreads();
    }

    __device__ double own_prior_misfit(const double* at) const {
        double sum = 0;
        FOR_OWN(n, 2 * S) sum += prior_pull[n] * power(at[n]);
        return sum;
    }

    // Q, but for a constant.
    __device__ double misfit(const double* at) {
        set_gains(at);
        double sum = own_prior_misfit(at);
        FOR_OWN(i, S) {
            for (int j = 0; j < i; ++j) {
                sum += weight[packed(i, j)] * power(gains[i] * conjugate(gains[j]) - ratio[packed(i, j)]);
            }
        }
        return block_sum(sum, terms);
    }

    __device__ void warm_start() {
        FOR_OWN(i, S) {
            const Complex start = args.present[first_station + i] ? args.start[first_station + i] : Complex{0, 0};
            logs[i] = start.real, logs[S + i] = wrapped(start.imag);
        }
        __syncthreads();
    }

    // Inverse iteration on one complex system, which borrows the memory of the two real ones.
    __device__ void cold_start() {
        const Systems<Complex> shifted{1, S, reinterpret_cast<Complex*>(hessians), inverse_pivots};
        Complex* vector = reinterpret_cast<Complex*>(step);
        double* degree = downhill;
        FOR_OWN(i, S) {
            double sum = 0;
            for (int j = 0; j < S; ++j) {
                if (j != i) sum += sqrt(power(weight[Baseline{i, j}.slot()] * ratio_of(i, j)));
            }
            degree[i] = sum;
            scale[i] = sum > 0 ? rsqrt(sum) : 1;
            vector[i] = 1 / scale[i] * Complex{1, EIGEN_TILT * i};
        }
        __syncthreads();
        FOR_OWN(i, S) {
            for (int j = 0; j < i; ++j) {
                shifted.triangles[packed(i, j)] = -scale[i] * scale[j] * weight[packed(i, j)] * ratio[packed(i, j)];
            }
        }
        factor(shifted, 1 + EIGEN_SHIFT);
        for (int iteration = 0; iteration < EIGEN_ITERATIONS; ++iteration) solve(shifted, vector);
        FOR_OWN(i, S) {
            logs[i] = logs[S + i] = trial[i] = 0;
            trial[S + i] = degree[i] > 0 ? atan2(vector[i].imag, vector[i].real) : 0;
        }
        __syncthreads();
        const double unit_misfit = misfit(logs);
        if (misfit(trial) < unit_misfit) accept_trial();
    }

    __device__ void accept_trial() {
        double* previous = logs;
        logs = trial, trial = previous;
    }

    // Factors the column-normalised Hessians about `logs`, and leaves the Gauss-Newton step in `step`.
    // Returns by how much the step promises to lower Q. `cautious` curvatures keep steps short for a poor model.
    __device__ double linearise(bool cautious) {
        set_gains(logs);
        FOR_OWN(n, 2 * S) {
            const int i = n % S;
            const bool is_phase = n >= S;
            double diagonal = precision[n], slope = -prior_pull[n] * logs[n];
            for (int j = 0; j < S; ++j) {
                if (j == i) continue;
                const int slot = Baseline{i, j}.slot();
                const Complex gain = gains[i] * conjugate(gains[j]);
                const Complex pull = weight[slot] * (conjugate(gain) * (ratio_of(i, j) - gain));
                double curvature = weight[slot] * power(gain);
                if (cautious) {
                    curvature = is_phase ? sqrt(power(Complex{curvature, 0} + pull)) : curvature + fabs(pull.real);
                }
                diagonal += curvature;
                slope += is_phase ? pull.imag : pull.real;
                if (j < i) systems().triangle_of(n)[slot] = is_phase ? -curvature : curvature;
            }
            scale[n] = rsqrt(diagonal);
            downhill[n] = slope;
            step[n] = scale[n] * slope;
        }
        __syncthreads();
        FOR_OWN(n, 2 * S) {
            const int i = n % S;
            for (int j = 0; j < i; ++j) systems().triangle_of(n)[packed(i, j)] *= scale[n] * scale[n - i + j];
        }
        factor(systems(), 1.0);
        solve(systems(), step);
        double promised = 0;
        FOR_OWN(n, 2 * S) {
            step[n] *= scale[n];
            promised += step[n] * downhill[n];
        }
        return block_sum(promised, terms);
    }

    // A step that would raise Q is refused, and the next is a quarter as long.
    __device__ void descend() {
        double lowest = misfit(logs), length = 1;
        for (long long iteration = 0; iteration < args.iterations && linearise(true) > STOP_BELOW; ++iteration) {
            FOR_OWN(n, 2 * S) {
                const double moved = logs[n] + length * step[n];
                trial[n] = n < S ? moved : wrapped(moved);
            }
            __syncthreads();
            const double trial_misfit = misfit(trial);
            if (trial_misfit <= lowest) {
                accept_trial();
                lowest = trial_misfit, length = fmin(2 * length, 1.0);
            } else {
                length /= 4;
            }
        }
    }

    // From here on `hessians` holds the normalised covariances. m and n are different rows of one system.
    __device__ double covariance(int m, int n) const {
        return scale[m] * scale[n] * systems().triangle_of(m)[Baseline{m % S, n % S}.slot()];
    }

    // The variance of a baseline's complex log-gain, which is the derivative of log|H| by its weight.
    __device__ double leverage(int i, int j, const double* variance) const {
        const double variances = variance[i] + variance[j] + variance[S + i] + variance[S + j];
        return variances + 2 * (covariance(i, j) - covariance(S + i, S + j));
    }

    // Solved gains move to cancel a change in the model's amplitudes, and take back this much of each leverage.
    __device__ const double* find_shifts(const double* variance) {
        double *load = downhill, *shift = downhill + S;
        FOR_OWN(i, S) {
            load[i] = 0;
            for (int j = 0; j < S; ++j) {
                if (j != i) load[i] += weight[Baseline{i, j}.slot()] * power(gains[j]) * leverage(i, j, variance);
            }
            load[i] *= power(gains[i]);
        }
        __syncthreads();
        FOR_OWN(i, S) {
            double sum = 0;
            for (int j = 0; j < S; ++j) sum += (j == i ? variance[i] : covariance(i, j)) * load[j];
            shift[i] = args.iterations > 0 ? sum : 0;
        }
        __syncthreads();
        return shift;
    }

    // Writes the gradient of this thread's rows, and returns their χ².
    __device__ double write_own_rows(const double* variance, const double* shift) const {
        double chi2 = 0;
        for (long long row = first_row + threadIdx.x; row < end_row; row += blockDim.x) {
            const Baseline baseline = baseline_of(row);
            const int i = baseline.first, j = baseline.second;
            const double net_leverage = leverage(i, j, variance) - shift[i] - shift[j];
            const Complex gain = gains[i] * conjugate(gains[j]), fitted = gain * args.model[row];
            const Complex stretch{1 + step[i] + step[j], step[S + i] - step[S + j]};
            const Complex residual = args.observed[row] - fitted * stretch;
            const double row_weight = 1 / power(args.sigma[row]);
            const Complex slope = net_leverage * fitted - residual * conjugate(stretch);
            args.gradient[row] = 2 * row_weight * (conjugate(gain) * slope);
            chi2 += row_weight * power(args.observed[row] - fitted);
        }
        return chi2;
    }

    __device__ void write_solution() {
        const double promised = linearise(false);
        double* variance = trial;
        invert(systems(), reinterpret_cast<double*>(ratio), variance);  // The ratios are no longer needed.
        double own_penalty = own_prior_misfit(logs), own_dof = 0;
        FOR_OWN(n, 2 * S) {
            variance[n] *= power(scale[n]);
            // log|H| + log|Σ_g|, with the column scales put back.
            own_penalty -= log(power(inverse_pivots[n] * scale[n]) * precision[n]);
            own_dof += 1 - precision[n] * variance[n];
        }
        const double penalty = block_sum(own_penalty, terms), dof = block_sum(own_dof, terms);
        const double chi2 = block_sum(write_own_rows(variance, find_shifts(variance)), terms);
        const double loss = chi2 + penalty - promised;
        FOR_OWN(i, S) {
            args.log_gains[first_station + i] = {logs[i], logs[S + i]};
            args.amplitude_variance[first_station + i] = variance[i];
        }
        if (threadIdx.x == 0) {
            args.loss[blockIdx.x] = loss, args.chi2[blockIdx.x] = chi2, args.dof[blockIdx.x] = dof;
            args.status[blockIdx.x] = !isfinite(loss) ? FAILED : promised > UNCONVERGED_ABOVE ? UNCONVERGED : CONVERGED;
        }
    }
};

}  // namespace ndmd

extern "C" __global__ void __launch_bounds__(128, 1) solve_gains(const ndmd::GainArguments arguments) {
    ndmd::Frame frame(arguments, shared_memory);
    frame.load_priors();
    frame.sum_pairs();
    if (arguments.start) {
        frame.warm_start();
    } else {
        frame.cold_start();
    }
    frame.descend();
    frame.write_solution();
}
