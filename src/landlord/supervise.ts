import { onAbort, throwIfAborted } from '../core/signals';
import { countdown, nextTurn, now, pause } from '../core/waiting';
import { ExpiredError, LeaseError, warnOfOrphans } from './errors';
import type { Lease } from './lease';

/** What `withLease` runs. `signal` aborts if the lease is lost or the caller's own signal aborts. */
export type Work<T, Result> = (lease: Lease<T>, signal: AbortSignal) => Result | PromiseLike<Result>;

export interface Supervision {
  /** What becomes of the keys when the work returns. */
  ending: 'confirm' | 'release';
  maxDuration: number;
  signal: AbortSignal | undefined;
}

const ranOut = (lease: Lease): ExpiredError =>
  new ExpiredError('the lease ran out while the work was still running', [...lease.documents.keys()]);

/** Renewing after a third of the time leaves room for a slow or lost request. */
async function keepRenewing(lease: Lease, maxDuration: number, done: AbortSignal): Promise<void> {
  const allowance = countdown(maxDuration);
  for (let sentAt = now(); ;) {
    // Counted from when the last renewal was sent, since busy work may have kept its reply waiting.
    const age = now() - sentAt;
    await pause((lease.timeLeft + age) / 3 - age, done);
    if (done.aborted || allowance() <= 0) return;
    sentAt = now();
    await lease.extend();
  }
}

/** Notices the end of the lease when renewals have stopped or hang. */
async function watchClock(lease: Lease, done: AbortSignal): Promise<void> {
  while (!done.aborted) {
    // After work that has blocked the thread, timers fire before a renewal's reply is read.
    if (lease.timeLeft <= 0) await new Promise<void>(nextTurn);
    if (lease.timeLeft <= 0) throw ranOut(lease);
    await pause(lease.timeLeft, done);
  }
}

/** Removes the keys, and gives those that were lost. Those that may remain go on the lease's own error, or else into a process warning. */
async function giveUp(lease: Lease, ownError?: LeaseError): Promise<string[]> {
  try {
    return await lease.giveUp();
  } catch (failure) {
    const { orphans } = failure as LeaseError;
    if (ownError) ownError.orphans = orphans;
    else warnOfOrphans(orphans);
    return [];
  }
}

/**
 * Runs the work while keeping the lease alive, then confirms or releases it. The work may still be using the
 * keys when the lease is lost, so it is told at once, and they are removed only after it has settled.
 */
export async function supervise<T, Result>(
  lease: Lease<T>,
  work: Work<T, Result>,
  { ending, maxDuration, signal }: Supervision,
): Promise<Result> {
  const lost = new AbortController();
  const done = new AbortController();
  // Kept here too, since the sandbox's own AbortController may forget it.
  let stopped: { reason: unknown } | undefined;
  const stop = (reason: unknown): void => lost.abort((stopped ??= { reason }).reason);
  const stopListening = onAbort(signal, stop);
  const losses = new Set<unknown>();
  const onLoss = (error: unknown): void => {
    losses.add(error);
    if (!lease.isSettled) stop(error);
  };
  lease.deferRollback(onLoss);
  const monitors = [keepRenewing(lease, maxDuration, done.signal), watchClock(lease, done.signal)].map(
    (monitor) => monitor.catch(onLoss),
  );

  try {
    let result: Result;
    try {
      throwIfAborted(signal);
      result = await work(lease, lost.signal);
    } finally {
      done.abort();
      stopListening();
      await Promise.all(monitors);
    }
    if (lease.isSettled) return result;
    // Work that was told to stop may have returned half done.
    if (stopped) throw stopped.reason;
    if (ending === 'confirm') return await lease.confirm().then(() => result);
    // Work that blocks the thread gives the clock no chance to speak.
    if (lease.timeLeft <= 0) throw ranOut(lease);
    const keys = await giveUp(lease);
    if (keys.length) throw new ExpiredError(`the lock no longer held ${JSON.stringify(keys)}`, keys);
    return result;
  } catch (error) {
    await giveUp(lease, error instanceof LeaseError && losses.has(error) ? error : undefined);
    throw error;
  }
}
