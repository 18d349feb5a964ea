/* NSG with nothing around it: ABBmin steps and a nonmonotone Armijo search, on two fixed functions. */
#include <math.h>
#include <string.h>

#define MEMORY 10
#define SHORT_STEPS 5

static inline double rosenbrock(const double *x, double *g) {
    double a = x[1] - x[0] * x[0], b = 1 - x[0];
    g[0] = -400 * a * x[0] - 2 * b, g[1] = 200 * a;
    return 100 * a * a + b * b;
}

static inline double rastrigin(const double *x, double *g) {
    double f = 0;
    for (int i = 0; i < 10; i++) {
        f += x[i] * x[i] + 10 - 10 * cos(2 * M_PI * x[i]);
        g[i] = 2 * x[i] + 20 * M_PI * sin(2 * M_PI * x[i]);
    }
    return f;
}

/* It leaves the answer in x, and returns the number of evaluations. */
static inline long solve(double (*fun)(const double *, double *), int n, double *x, double tol) {
    double g[10], trial[10], next[10], past[MEMORY], shorts[SHORT_STEPS], f = fun(x, g), alpha = 0;
    long evaluations = 1;
    for (int i = 0; i < MEMORY; i++) past[i] = f;
    for (int i = 0; i < SHORT_STEPS; i++) shorts[i] = INFINITY;
    for (int k = 0; k < 10000; k++) {
        double largest = 0, gg = 0, reference = f, value, ss = 0, sy = 0, yy = 0;
        for (int i = 0; i < n; i++) largest = fabs(g[i]) > largest ? fabs(g[i]) : largest, gg += g[i] * g[i];
        if (largest <= tol) break;
        for (int i = 0; i < MEMORY; i++) reference = past[i] > reference ? past[i] : reference;
        for (alpha = k ? alpha : 0.1 / largest;; alpha /= 2) {
            for (int i = 0; i < n; i++) trial[i] = x[i] - alpha * g[i];
            value = fun(trial, next), evaluations++;
            if (value <= reference - 1e-4 * alpha * gg || alpha < 1e-30) break;
        }
        for (int i = 0; i < n; i++) {
            double s = trial[i] - x[i], y = next[i] - g[i];
            ss += s * s, sy += s * y, yy += y * y;
        }
        double least = shorts[k % SHORT_STEPS] = sy > 0 ? sy / yy : INFINITY;
        for (int i = 0; i < SHORT_STEPS; i++) least = shorts[i] < least ? shorts[i] : least;
        alpha = sy <= 0 ? sqrt(ss / yy) : sy / yy < 0.8 * ss / sy ? least : ss / sy;
        memcpy(x, trial, n * sizeof *x), memcpy(g, next, n * sizeof *g);
        past[k % MEMORY] = f = value;
    }
    return evaluations;
}

long solve_all(int n, int count, double *starts, double tol) {
    long evaluations = 0;
    for (int i = 0; i < count; i++)
        evaluations += n == 2 ? solve(rosenbrock, 2, starts + 2 * i, tol) : solve(rastrigin, 10, starts + 10 * i, tol);
    return evaluations;
}
