/** Taking and opening the server's lock on a document, for `atomicLock`. */
import { mayHaveMetLock } from '../../core/errors/classify';
import { type Encoded } from '../../core/documents/encoding';
import { nameOf } from '../../core/errors/kinds';
import { log } from '../../core/log';
import { type CheckedRead } from '../../core/input/options';
import { fewAttempts } from '../../core/retry';
import { digitsOf } from '../../core/sdk-internals';
import { startTimer, within } from '../../core/waiting';
import { ignoreMiss, type Operations } from '../operations';
import type { ReadResult } from '../types';

/** Milliseconds after which an unlock without an answer is suspected of having no lock to open. */
const UNLOCK_WAIT = 50;

/** Milliseconds by which the SDK has asked for a lock four times. Its next waits are 100, 500 and 1,000. */
const SDK_QUICK_TRIES = 70;
/** Milliseconds by which it has asked twice. */
const SDK_FIRST_TRIES = 5;

/** Best effort: the lock ends by itself, and a failure here must not hide the calls' own outcome. */
export async function unlock(
  operations: Operations,
  key: string,
  cas: string,
  options: CheckedRead,
): Promise<void> {
  const few = fewAttempts();
  const ended = operations
    .using({ after: (error) => (mayHaveMetLock(error) ? undefined : few(error)) })
    .unlock(key, cas, options)
    .catch((error: unknown) => log('atomic %j: not unlocked, %s', key, nameOf(error)))
    .then(() => true);
  if (await within(UNLOCK_WAIT, ended)) return;
  // Before 7.6, a lock that has run out is a temporary failure, which the SDK resends until it times out.
  // Those sends can open nobody else's lock, so there is no need to wait for them.
  await Promise.race([
    ended,
    operations.readIsLocked(key, options).then((locked) => locked === false || ended),
  ]);
}

/**
 * Reads and locks the document. The SDK asks for a held lock ever more slowly, and cannot be cut short: a request
 * that is given up may still take a lock whose CAS then reaches nobody. So every request is left to finish. While
 * the first one sleeps, this watches the document, and asks again whenever it is free. The first lock to come is
 * used, and any later one is opened at once.
 */
export function lock(
  operations: Operations,
  key: string,
  lockTime: number,
  options: CheckedRead,
): Promise<ReadResult<Encoded> | undefined> {
  // A lock is a conflict, which counts against the attempts of the calls and not as a temporary error.
  const locking = operations.using({
    after: (error, attempts) =>
      mayHaveMetLock(error) ? undefined : operations.temporaryWait(error, attempts),
  });
  return new Promise((resolve, reject) => {
    let isOver = false;
    let stopWatching: () => void;
    const end = (): void => {
      isOver = true;
      stopWatching();
    };
    const ask = async (): Promise<void> => {
      const found = await locking.getAndLock<Encoded>(key, lockTime, options).catch(ignoreMiss);
      if (isOver && found) return unlock(operations, key, digitsOf(found.cas), options);
      end();
      resolve(found);
    };
    const watchIn = (milliseconds: number, looks: number): void => {
      stopWatching = startTimer(milliseconds, () => void look(looks + 1));
    };
    const look = async (looks: number): Promise<void> => {
      const isFree = (await operations.readIsLocked(key, options)) === false;
      if (isOver) return;
      // Only the first request's failure ends the attempt.
      if (isFree) ask().catch(() => {});
      // A lock that has lasted long will not end soon, so the looks thin out.
      watchIn((isFree ? SDK_FIRST_TRIES : 0) + Math.random() * Math.min(looks / 4, 50), looks);
    };

    watchIn(SDK_QUICK_TRIES, 0);
    ask().catch((error: unknown) => {
      end();
      reject(error);
    });
  });
}
