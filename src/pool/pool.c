/* The caller offers its loop to some workers, and starts on it at once. At the end it takes back
 * each offer that is still open. So it never waits for a worker that has no core, which is what
 * makes OpenMP's barriers so slow on a busy machine.
 *
 * Threads and locks are CPython's, which are portable and need no GIL. A lock serves as a semaphore.
 */
#include <Python.h>

#include "pool.h"

#include <stdatomic.h>
#include <time.h>

#ifdef _WIN32
#include <windows.h>
#define give_way SwitchToThread
#else
#include <pthread.h>
#include <sched.h>
#define give_way sched_yield
#endif

enum {
    MOST_WORKERS = 255,
    MOST_SETTERS = 16,
    /* A wait is this long before it turns to sleep. That bridges the Python between two loops,
     * after which a wake-up would be late. Meanwhile any other thread may have the core. */
    WAKEFUL_NANOSECONDS = 500000,
    /* A thread takes this part of its fair share of what is left: few takings, and an even end. */
    TAKINGS_A_SHARE = 4
};

typedef enum {
    ABSENT,
    IDLE,
    ASLEEP,
    OFFERED,
    WORKING,
    AWAITED /* working, and the caller sleeps */
} worker_state;

typedef struct {
    rlm_task task;
    void *context;
    int64_t count, longest;
    int threads;
    _Alignas(64) _Atomic int64_t next;
} shared_loop;

typedef struct {
    _Alignas(128) _Atomic worker_state state;
    atomic_bool hired; /* by one caller, who alone may make an offer */
    shared_loop *loop; /* NULL to end the thread */
    int thread;
    PyThread_type_lock woken, finished;
} worker;

static worker workers[MOST_WORKERS];
static void (*setters[MOST_SETTERS])(int);
static atomic_int setter_count;

static int turn(worker *w, worker_state from, worker_state to)
{
    return atomic_compare_exchange_strong(&w->state, &from, to);
}

static int64_t nanoseconds(void)
{
#ifdef _WIN32
    LARGE_INTEGER ticks, ticks_a_second;
    QueryPerformanceCounter(&ticks);
    QueryPerformanceFrequency(&ticks_a_second);
    return (int64_t)(1e9 * ticks.QuadPart / ticks_a_second.QuadPart);
#else
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * INT64_C(1000000000) + now.tv_nsec;
#endif
}

/* Waits while the state is `awake`: briefly as it is, and then as `asleep`, on the lock. */
static void wait_while(worker *w, worker_state awake, worker_state asleep, PyThread_type_lock lock)
{
    const int64_t began = nanoseconds();
    while (w->state == awake) {
        if (nanoseconds() - began < WAKEFUL_NANOSECONDS) {
            give_way();
        } else if (turn(w, awake, asleep)) {
            PyThread_acquire_lock(lock, WAIT_LOCK);
            return;
        }
    }
}

static void take_part(shared_loop *loop, int thread)
{
    int64_t begin = loop->next;
    while (begin < loop->count) {
        int64_t length = (loop->count - begin - 1) / (TAKINGS_A_SHARE * loop->threads) + 1;
        if (length > loop->longest) length = loop->longest;
        if (!atomic_compare_exchange_weak(&loop->next, &begin, begin + length)) continue;
        loop->task(loop->context, begin, begin + length, thread);
        begin = loop->next;
    }
}

static void serve(void *argument)
{
    worker *w = argument;
    int setters_called = 0;
    for (int ending = 0; !ending;) {
        wait_while(w, IDLE, ASLEEP, w->woken);
        if (!turn(w, OFFERED, WORKING)) continue;
        ending = w->loop == NULL;
        while (setters_called < setter_count) setters[setters_called++](1);
        if (!ending) take_part(w->loop, w->thread);
        if (atomic_exchange(&w->state, ending ? ABSENT : IDLE) == AWAITED)
            PyThread_release_lock(w->finished);
    }
}

static int has_lock(PyThread_type_lock *lock)
{
    if (!*lock && (*lock = PyThread_allocate_lock())) PyThread_acquire_lock(*lock, WAIT_LOCK);
    return *lock != NULL;
}

/* False if the system grants no more threads. */
static int is_present(worker *w)
{
    if (w->state != ABSENT) return 1;
    if (!has_lock(&w->woken) || !has_lock(&w->finished)) return 0;
    w->state = IDLE;
    if (PyThread_start_new_thread(serve, w) != PYTHREAD_INVALID_THREAD_ID) return 1;
    w->state = ABSENT;
    return 0;
}

static int hire(worker *w) { return !atomic_exchange(&w->hired, 1); }

static void offer(worker *w, shared_loop *loop, int thread)
{
    w->loop = loop, w->thread = thread;
    if (atomic_exchange(&w->state, OFFERED) == ASLEEP) PyThread_release_lock(w->woken);
}

void rlm_share(rlm_task task, void *context, int64_t count, int64_t longest, int threads)
{
    shared_loop loop = {task, context, count, longest, threads, 0};
    worker *team[MOST_WORKERS];
    int size = 0;
    for (worker *w = workers; w < workers + MOST_WORKERS; w++) {
        if (size + 1 >= threads || size + 1 >= count) break;
        if (!hire(w)) continue;
        if (!is_present(w)) {
            w->hired = 0;
            break;
        }
        team[size++] = w;
        offer(w, &loop, size);
    }
    take_part(&loop, 0);
    while (size--) {
        worker *w = team[size];
        if (!turn(w, OFFERED, IDLE)) wait_while(w, WORKING, AWAITED, w->finished);
        w->hired = 0;
    }
}

void rlm_dismiss_workers(void)
{
    for (worker *w = workers; w < workers + MOST_WORKERS; w++) {
        if (!hire(w)) continue;
        if (w->state != ABSENT) offer(w, NULL, 0);
        while (w->state != ABSENT) give_way();
        w->hired = 0;
    }
}

#ifdef _WIN32
void rlm_forget_workers_at_forks(void) {}
#else
static void forget_workers(void) { memset(workers, 0, sizeof workers); }

void rlm_forget_workers_at_forks(void) { pthread_atfork(NULL, NULL, forget_workers); }
#endif

void rlm_limit_workers_by(void (*setter)(int))
{
    if (setter_count == MOST_SETTERS) return;
    setters[setter_count] = setter;
    setter_count++;
}
