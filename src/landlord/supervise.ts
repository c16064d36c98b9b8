import { log } from '../core/log';
import { onAbort, pause } from '../core/waiting';
import { ExpiredError } from './errors';
import type { Lease } from './lease';
import { countdown } from './reservation';

/** What `withLease` runs. `signal` aborts if the lease is lost or the caller's own signal aborts. */
export type Work<T, Result> = (lease: Lease<T>, signal: AbortSignal) => Result | PromiseLike<Result>;

const settledByWork = (lease: Lease): boolean => lease.isConfirmed || lease.isCancelled;

/** Renewing after a third of the time leaves room for a slow or lost request. */
async function keepRenewing(lease: Lease, maxDuration: number, done: AbortSignal): Promise<void> {
  const allowance = countdown(maxDuration);
  for (;;) {
    await pause(Math.max(lease.timeLeft / 3, 1), done);
    if (done.aborted || allowance() <= 0) return;
    await lease.extend();
  }
}

/** Notices the end of the lease when renewals have stopped or hang. */
async function watchClock(lease: Lease, done: AbortSignal): Promise<void> {
  while (!done.aborted) {
    if (lease.timeLeft <= 0) throw new ExpiredError('the lease ran out while the work was still running');
    await pause(lease.timeLeft, done);
  }
}

/** Runs the work while keeping the lease alive, then confirms it or gives it up. */
export async function supervise<T, Result>(
  lease: Lease<T>,
  work: Work<T, Result>,
  maxDuration: number,
  signal: AbortSignal | undefined,
): Promise<Result> {
  const lost = new AbortController();
  const done = new AbortController();
  const stopListening = onAbort(signal, () => lost.abort(signal?.reason));
  const keepers = [keepRenewing(lease, maxDuration, done.signal), watchClock(lease, done.signal)].map(
    (keeper) => keeper.catch((error: unknown) => void (settledByWork(lease) || lost.abort(error))),
  );

  try {
    let result: Result;
    try {
      signal?.throwIfAborted();
      result = await work(lease, lost.signal);
    } finally {
      done.abort();
      stopListening();
      await Promise.all(keepers);
    }
    if (settledByWork(lease)) return result;
    // Work that was told to stop may have returned half done.
    lost.signal.throwIfAborted();
    await lease.confirm();
    return result;
  } catch (error) {
    await lease[Symbol.asyncDispose]().catch(({ orphans }: { orphans: string[] }) =>
      log('lease not cancelled; orphans: %j', orphans),
    );
    throw error;
  }
}
