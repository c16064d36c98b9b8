/** `withLock`: a lease on documents that hold a random token, which is renewed while the work runs and never confirmed. */
import { asKeyList, checkKey, outOfRange } from '../core/input/checks';
import type { Lease } from './lease';

/** What the work under a lock is given. */
export interface HeldLock {
  /** Aborts if the lock is lost, or the caller's own signal aborts. */
  signal: AbortSignal;
  /** Grows with each holder of the first key; across a failover, only with durability. `undefined` on a store without numeric etags. */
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
