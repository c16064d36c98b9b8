import { isHeldOff, isSilence, isTransient } from '../../core/classify';
import { kindOf } from '../../core/error-kinds';
import { log } from '../../core/log';
import { backoff } from '../../core/retry';
import { within } from '../../core/waiting';
import type { Operations } from '../operations';

const ATTEMPTS = 4;
/** Milliseconds after which an unlock without an answer is suspected of having no lock to open. */
const PATIENCE = 25;

const after = (error: unknown, attempts: number): number | undefined =>
  isTransient(error) && !isHeldOff(error) && attempts < (isSilence(error) ? 2 : ATTEMPTS)
    ? backoff(attempts, 5, 50)
    : undefined;

/** Best effort: the lock ends by itself, and a failure here must not hide the calls' own outcome. */
export async function unlock(
  operations: Operations,
  key: string,
  cas: string,
  timeout: number | undefined,
): Promise<void> {
  const ended = operations
    .using({ after })
    .unlock(key, cas, { timeout })
    .catch((error: unknown) => log('atomic %j: not unlocked, %s', key, kindOf(error)))
    .then(() => true);
  if (await within(PATIENCE, ended)) return;
  // Before 7.6, a lock that has run out is a temporary failure, which the SDK resends until it times out.
  // Those sends can open nobody else's lock, so there is no need to wait for them.
  await Promise.race([
    ended,
    operations.isLocked(key, { timeout }).then((locked) => locked === false || ended),
  ]);
}
