/** `withLock`: a lease on documents that hold a random token, which is renewed while the work runs and never confirmed. */
import { randomUUID } from 'node:crypto';
import { asKeyList, checkKey, outOfRange } from '../core/input/checks';
import { now } from '../core/waiting';
import type { Lease } from './lease';
import { supervise, type Supervision } from './supervise';
import { awaitTurn } from './turns';

/** What the work under a lock is given. */
export interface HeldLock {
  /** Aborts if the lock is lost, or the caller's own signal aborts. */
  signal: AbortSignal;
  /** Grows with each holder of the first key. `undefined` on a store without numeric etags. */
  fence: bigint | undefined;
}

export type LockedWork<Result> = (lock: HeldLock) => Result | PromiseLike<Result>;

export function checkLockKeys(given: unknown): string[] {
  const keys = asKeyList(given).map((key) => checkKey(key, 250));
  if (keys.length === 0) throw outOfRange('keys', 'one key or more', given);
  return [...new Set(keys)];
}

export async function holdLock(
  keys: string[],
  acquire: (body: object) => Promise<Lease>,
  work: (lock: HeldLock) => unknown,
  supervision: Omit<Supervision, 'ending'>,
): Promise<unknown> {
  const noteRelease = await awaitTurn(keys, supervision.signal);
  const lease = await acquire({ token: randomUUID() });
  const heldFrom = now();
  const etag = String(lease.documents.get(keys[0] as string)?.etag);
  const fence = /^\d+$/.test(etag) ? BigInt(etag) : undefined;
  const run = (_: Lease, signal: AbortSignal): unknown => work({ signal, fence });
  try {
    return await supervise(lease, run, { ...supervision, ending: 'release' });
  } finally {
    noteRelease(heldFrom);
  }
}
