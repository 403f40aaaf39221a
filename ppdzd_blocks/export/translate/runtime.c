/* What translated kernels call. A file gets only the paragraphs that it uses, and each paragraph
   uses only those above it. */

/* Numbers that belong to someone else. */
typedef struct {
    double *at;
    int32_t size;
} array;

/* No kernel writes through a view of constants: the export has checked that. */
static inline array view(const double *first, int32_t size)
{
    const array result = {(double *)first, size};
    return result;
}

/* All of a C array. */
#define ALL(numbers) view(numbers, (int32_t)(sizeof(numbers) / sizeof(double)))

/* Where a kernel reports what Python would raise, such as an index out of range. */
typedef struct {
    bool failed;
    double spare;
} guard_flag;

static inline double *address(array a, int64_t i)
{
    return a.at + (i < 0 ? i + a.size : i);
}

/* An entry, where index -1 is the last. */
#define AT(a, i) (*address(a, i))

static inline double *checked_address(array a, int64_t i, guard_flag *guard)
{
    if (i < -a.size || i >= a.size) {
        guard->failed = true;
        return &guard->spare;
    }
    return address(a, i);
}

/* An entry, where index -1 is the last, and one out of range fails the call. */
#define CHECKED_AT(a, i) (*checked_address(a, i, guard))

static inline int64_t checked_int(double x, guard_flag *guard)
{
    if (fabs(x) < 9223372036854775808.0) {
        return (int64_t)x;
    }
    guard->failed = true;
    return 0;
}

static inline int32_t slice_end(int64_t i, int32_t size)
{
    return (int32_t)(i < -size ? 0 : i < 0 ? i + size : i < size ? i : size);
}

/* a[start:stop]. As in Python, ends beyond the array are moved to its edge. */
static array slice(array a, int64_t start, int64_t stop)
{
    const int32_t first = slice_end(start, a.size), last = slice_end(stop, a.size);
    return view(a.at + first, last > first ? last - first : 0);
}

static inline array slice_from(array a, int64_t start)
{
    return slice(a, start, a.size);
}

static inline array slice_to(array a, int64_t stop)
{
    return slice(a, 0, stop);
}

static array row_of(array matrix, int64_t i, int32_t columns, guard_flag *guard)
{
    const int64_t rows = columns ? matrix.size / columns : 0;
    if (i < -rows || i >= rows) {
        guard->failed = true;
        return view(matrix.at, columns);
    }
    return view(matrix.at + (i < 0 ? i + rows : i) * columns, columns);
}

static inline bool in_range(int64_t i, int64_t stop, int64_t step)
{
    return step > 0 ? i < stop : step < 0 && i > stop;
}

static void fill(array a, double value)
{
    for (int32_t i = 0; i < a.size; i++) {
        a.at[i] = value;
    }
}

/* An array of one entry goes with an array of any size. */
static inline double entry(array a, int64_t i)
{
    return a.at[a.size == 1 ? 0 : i];
}

static inline int64_t broadcast(int64_t size, int64_t other)
{
    return size == 1 ? other : size;
}

static inline void require_size(array a, int64_t size, guard_flag *guard)
{
    guard->failed |= a.size != size && a.size != 1;
}

/* target[:] = source, which may overlap it. */
static void copy_all(array target, array source, guard_flag *guard)
{
    require_size(source, target.size, guard);
    if (source.size == 1) {
        fill(target, source.at[0]);
    } else if (source.size == target.size) {
        memmove(target.at, source.at, (size_t)target.size * sizeof(double));
    }
}

/* Python's min, which gives the first if either is NaN. */
static inline double lesser(double a, double b)
{
    return b < a ? b : a;
}

/* Python's max, which gives the first if either is NaN. */
static inline double greater(double a, double b)
{
    return b > a ? b : a;
}

static inline double lesser_or_nan(double a, double b)
{
    return b < a || isnan(b) ? b : a;
}

static inline double greater_or_nan(double a, double b)
{
    return b > a || isnan(b) ? b : a;
}

static inline int64_t lesser_int(int64_t a, int64_t b)
{
    return b < a ? b : a;
}

static inline int64_t greater_int(int64_t a, int64_t b)
{
    return b > a ? b : a;
}

static inline int64_t abs_int(int64_t a)
{
    return a < 0 ? -a : a;
}

static inline double signum(double x)
{
    return x > 0 ? 1.0 : x < 0 ? -1.0 : x;
}

static inline double square(double x)
{
    return x * x;
}

/* x ** n by repeated squaring, as the engine does. */
static double power(double x, int64_t n)
{
    double result = 1.0;
    if (n > 65536 || n < -65536) {
        return pow(x, (double)n);
    }
    for (int64_t left = abs_int(n); left != 0; left /= 2, x *= x) {
        result *= left % 2 ? x : 1.0;
    }
    return n < 0 ? 1.0 / result : result;
}

static int64_t power_int(int64_t x, int64_t n)
{
    uint64_t result = n >= 0 || x == 1 || x == -1, factor = (uint64_t)x;
    for (int64_t left = abs_int(n); left != 0; left /= 2, factor *= factor) {
        result *= left % 2 ? factor : 1;
    }
    return (int64_t)result;
}

/* Python's %, which has the sign of b. */
static double modulo(double a, double b)
{
    const double rest = fmod(a, b);
    return rest == 0 ? copysign(0.0, b) : (rest < 0) != (b < 0) ? rest + b : rest;
}

/* Python's //, which agrees with its % even where a / b rounds up to a whole number. */
static double floor_divide(double a, double b)
{
    const double rest = fmod(a, b);
    const double quotient = (a - rest) / b - (rest != 0 && (rest < 0) != (b < 0));
    if (b == 0) {
        return a / b;
    }
    return quotient == 0 ? copysign(0.0, a / b) : rint(quotient);
}

/* Python's %, which has the sign of b. As in the engine, a % 0 is 0. */
static int64_t modulo_int(int64_t a, int64_t b)
{
    const int64_t rest = b == 0 || b == -1 ? 0 : a % b;
    return rest != 0 && (rest < 0) != (b < 0) ? rest + b : rest;
}

/* Python's //, which rounds down. As in the engine, a // 0 is 0. */
static int64_t floor_divide_int(int64_t a, int64_t b)
{
    return b == 0 ? 0 : a / b - (a % b != 0 && (a < 0) != (b < 0));
}

static inline int64_t shift_left(int64_t a, int64_t bits)
{
    return (int64_t)((uint64_t)a << (bits & 63));
}

static inline int64_t shift_right(int64_t a, int64_t bits)
{
    return a < 0 ? ~(~a >> (bits & 63)) : a >> (bits & 63);
}

/* Whether every double in a stretch of memory is smaller in size than `bound`. NaN is not. */
static bool all_below(const void *numbers, size_t bytes, double bound)
{
    for (size_t done = 0; done < bytes; done += sizeof(double)) {
        double value;
        memcpy(&value, (const char *)numbers + done, sizeof value);
        if (!(fabs(value) < bound)) {
            return false;
        }
    }
    return true;
}
