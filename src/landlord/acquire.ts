/** Getting a lease's keys, for as long as its `wait` allows. */
import { isOutage } from '../core/errors/classify';
import { callHook, type RetryHook } from '../core/hooks';
import { backoff, retry, type Schedule } from '../core/retry';
import { isAbort, reasonOf } from '../core/signals';
import { countdown } from '../core/waiting';
import { CollisionError, ExpiredError, StoreError, warnOfOrphans } from './errors';
import type { Reservation } from './reservation';
import { POLL, Turn, type Turns } from './turns';

/** An outage is polled more slowly than a taken key, so that waiters add little to the server's trouble. */
const OUTAGE_POLL = 250;

export interface Wish {
  call: 'lease' | 'withLease' | 'withLock';
  values: Map<string, unknown>;
  ttl: number;
  wait: number;
  signal: AbortSignal | undefined;
  onRetry: RetryHook | undefined;
}

const mayPass = (error: unknown): boolean =>
  error instanceof CollisionError ||
  error instanceof ExpiredError ||
  (error instanceof StoreError && isOutage(error.cause));

/** Resolves once the reservation holds every key. Otherwise it holds none. */
export async function acquire(reservation: Reservation, turns: Turns, wish: Wish): Promise<void> {
  const { call, values, ttl, signal, onRetry } = wish;
  const operation = call === 'withLock' ? 'lock' : 'lease';
  // Work must not start on keys that a slow or lost reply has left little time.
  const leastTime = call === 'lease' ? 0 : ttl / 2;
  const keys = [...values.keys()].map(String);
  const patience = countdown(wish.wait);
  const turn = new Turn(turns, keys, patience, signal);
  let taken: string[] = [];

  const schedule: Schedule = (error, attempt) => {
    // Without a TTL, the keys that a rollback left behind would be in the way of every further try.
    if (!mayPass(error) || patience() <= 0 || (ttl === 0 && reservation.orphans.length)) return undefined;
    taken = error instanceof CollisionError ? error.keys.map(String) : [];
    const wait = Math.min(backoff(attempt, 8, taken.length ? POLL : OUTAGE_POLL), patience());
    const key = (taken[0] ?? keys[0]) as string;
    callHook('onRetry', onRetry, { operation, key, attempt, wait, error: error as Error });
    return wait;
  };
  try {
    // A plain lease that does not wait keeps nobody out for long, and need not yield.
    if (wish.wait > 0 || operation === 'lock') await turn.next();
    await retry(
      () => reservation.take(values, ttl, leastTime),
      schedule,
      signal,
      (wait) => turn.next(wait, taken),
    );
  } catch (error) {
    // A signal's reason belongs to the caller, so it cannot carry them.
    if (isAbort(error, signal)) warnOfOrphans(reservation.orphans);
    throw error;
  } finally {
    turn.leave();
  }
  turn.begin();
  reservation.onRelease = () => turn.end();
  if (signal?.aborted) {
    await reservation.release();
    throw reasonOf(signal);
  }
}
