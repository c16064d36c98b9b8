import { errorName, isTemporary, mayHaveApplied, withCode, type Polling } from './classify';
import { AmbiguousWriteError } from './errors';
import { log } from './log';
import { retry } from './retry';

/** What a second send means when the first may have been applied. */
export type Repeat =
  /** The same result again: reads, locks, touches, unguarded stores. */
  | 'harmless'
  /** It cannot apply twice, but a refusal may be the first send's own doing: inserts, writes with a CAS. */
  | 'guarded'
  /** It would apply twice: counters, appends, unguarded sub-document mutations. */
  | 'never';

export interface Request<T> {
  operation: string;
  key: string;
  repeat: Repeat;
  options: Polling;
  run: () => Promise<T>;
}

/** When to send a failed request again: a wait in milliseconds, or `undefined` to give up. */
export interface Resend {
  after: (error: unknown, attempts: number, inDoubt: boolean) => number | undefined;
  /** Runs ahead of each send that follows one in doubt. Its failure counts as that send's. */
  precondition?: () => Promise<void>;
  signal?: AbortSignal;
}

/** Sends a request as often as `resend` and safety allow. Once in doubt, it never reports a plain refusal. */
export async function send<T>(request: Request<T>, resend: Resend | undefined): Promise<T> {
  const { operation, key, repeat, options, run } = request;
  if (log.enabled) log('%s %j', operation, key);
  let doubt: unknown;
  try {
    if (!resend) return await run();
    return await retry(
      () => (doubt && resend.precondition ? resend.precondition().then(run) : run()),
      (error, attempts) => {
        if (mayHaveApplied(error, options)) doubt ??= withCode(error, operation);
        if (doubt && repeat === 'never') return undefined;
        const wait = resend.after(error, attempts, doubt !== undefined);
        if (wait !== undefined)
          log('%s %j: %s, retry %d in %d ms', operation, key, errorName(error), attempts, Math.round(wait));
        return wait;
      },
      resend.signal,
    );
  } catch (error) {
    if (log.enabled) log('%s %j failed: %s', operation, key, errorName(error));
    if (doubt && !mayHaveApplied(error, options)) {
      if (isTemporary(error)) throw doubt;
      if (repeat === 'guarded') throw new AmbiguousWriteError(key, doubt);
    }
    throw withCode(error, operation);
  }
}
