/**
 * A lock is a lease on documents that hold a random token. It is renewed while the work runs, and never
 * confirmed.
 */
import { asKeyList, checkKey, outOfRange } from '../core/input/checks';
import type { Lease } from './lease';

/** The argument of the work that runs under a lock. */
export interface HeldLock {
  /** Aborts if the lock is lost, or if the caller's own signal aborts. */
  signal: AbortSignal;
  /**
   * A fencing token: a number that is higher for each later holder of the lock's first key. Across a
   * failover, that holds only with durability. It is `undefined` if the store's etags are not numbers.
   */
  fence: bigint | undefined;
}

export type LockedWork<Result> = (lock: HeldLock) => Result | PromiseLike<Result>;

export function checkLockKeys(given: unknown): string[] {
  const keys = asKeyList(given).map((key) => checkKey(key, 250));
  if (keys.length === 0) throw outOfRange('keys', 'one key or more', given);
  return [...new Set(keys)];
}

export function fenceOf({ documents: [first] }: Lease): bigint | undefined {
  const etag = String(first?.[1].etag);
  return /^\d+$/.test(etag) ? BigInt(etag) : undefined;
}
