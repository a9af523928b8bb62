/* Threads that share a loop with its caller, and share the machine with everybody else. */
#ifndef RLM_POOL_H
#define RLM_POOL_H

#include <stdint.h>

/* Does the items from `begin` to `end`. No two threads of one loop have the same `thread`, which is
 * below the loop's number of threads. */
typedef void (*rlm_task)(void *context, int64_t begin, int64_t end, int thread);

/* Returns when all `count` items are done, at most `longest` to a call. It needs no GIL, and any
 * number of threads may call it at once. */
void rlm_share(rlm_task task, void *context, int64_t count, int64_t longest, int threads);

/* Before a fork: ends the workers that no loop is using. */
void rlm_dismiss_workers(void);
/* A forked child inherits no thread. This serves for a fork from C too, of which Python knows
 * nothing. */
void rlm_forget_workers_at_forks(void);

/* Has each worker call `setter(1)` once, before its next loop. A BLAS whose limit is for one thread
 * is held to one in this way. Only one thread at a time may call this. */
void rlm_limit_workers_by(void (*setter)(int));

#endif
