import { isLocked, isTemporary, leavesDoubt, mayHaveApplied, withVerdict, type Polling } from './classify';
import { kindOf } from './error-kinds';
import { AmbiguousWriteError } from './errors';
import { type RetryHook } from './hooks';
import { withCode } from './legacy-codes';
import { log } from './log';
import { reported, retry, type Schedule } from './retry';

/** What a second send means when the first may have been applied. */
export type Repeat =
  /** Nothing, since it changes nothing. */
  | 'read'
  /** The same result again: locks, touches, unguarded stores. */
  | 'harmless'
  /** It cannot apply twice, but a refusal may be the first send's own doing: inserts, writes with a CAS. */
  | 'guarded'
  /** It could apply twice: counters, appends, unguarded sub-document mutations. */
  | 'never';

export interface Request<T> {
  operation: string;
  key: string;
  repeat: Repeat;
  options: Polling;
  run: () => Promise<T>;
  /** Reads whether the document is locked. Without it, a timeout on a lock leaves the write in doubt. */
  isLockedNow?: () => Promise<boolean | undefined>;
  onRetry?: RetryHook;
  /** Cuts the waits between sends short. */
  signal?: AbortSignal;
}

/** When to send a failed request again: a wait in milliseconds, or `undefined` to give up. */
export interface Resend {
  after: (error: unknown, attempts: number, inDoubt: boolean) => number | undefined;
}

/** Records on the error of one send what is known of its outcome, and gives it its code. */
async function judge(error: unknown, request: Request<unknown>): Promise<never> {
  const { operation, key, repeat, options, isLockedNow } = request;
  if (log.enabled) log('%s %j failed: %s', operation, key, kindOf(error));
  if (repeat === 'read' || !leavesDoubt(error, options)) withVerdict(error, 'not applied');
  // The SDK lists the refusals that it got, and the send after the last of them may have landed unanswered.
  else withVerdict(error, isLocked(error) && (await isLockedNow?.()) ? 'still locked' : 'in doubt');
  throw withCode(error, operation, repeat === 'read' || repeat === 'harmless');
}

async function sendOnce<T>(request: Request<T>): Promise<T> {
  try {
    return await request.run();
  } catch (error) {
    return judge(error, request);
  }
}

async function sendRepeatedly<T>(request: Request<T>, resend: Resend): Promise<T> {
  const { operation, key, repeat, options } = request;
  /** The first failure that may have been applied. */
  let doubt: unknown;
  // A lock that is still there is good enough to report a refusal, but not to risk a second write.
  let mayHaveLanded = false;
  const schedule: Schedule = (error, attempts) => {
    if (mayHaveApplied(error)) doubt ??= error;
    mayHaveLanded ||= repeat !== 'read' && leavesDoubt(error, options);
    if (mayHaveLanded && repeat === 'never') return undefined;
    const wait = resend.after(error, attempts, mayHaveLanded);
    if (wait !== undefined)
      log('%s %j: %s, retry %d in %d ms', operation, key, kindOf(error), attempts, Math.round(wait));
    return wait;
  };
  try {
    return await retry(
      () => sendOnce(request),
      reported(schedule, request.onRetry, operation, key),
      request.signal,
    );
  } catch (error) {
    if (doubt === undefined || mayHaveApplied(error)) throw error;
    if (isTemporary(error)) throw doubt;
    throw repeat === 'guarded' ? new AmbiguousWriteError(key, doubt) : withVerdict(error, 'in doubt');
  }
}

/** Sends a request as often as `resend` and safety allow. Once in doubt, it never reports a plain refusal. */
export function send<T>(request: Request<T>, resend: Resend | undefined): Promise<T> {
  if (log.enabled) log('%s %j', request.operation, request.key);
  return resend ? sendRepeatedly(request, resend) : sendOnce(request);
}
