import {
  markNotApplied,
  isDurabilityImpossible,
  anySendMetLock,
  isMiss,
  isPolled,
  isTemporary,
  isAmbiguous,
  mayHaveApplied,
  withOutcome,
  type Polling,
  type WriteOutcome,
} from './errors/classify';
import { nameCause } from './errors/causes';
import { nameOf } from './errors/kinds';
import { AmbiguousWriteError } from './errors/classes';
import { type RetryHook } from './hooks';
import { withCode } from './errors/legacy-codes';
import { log } from './log';
import { isAbort, reasonOf, unlessAborted } from './signals';
import { duringRebalance, reported, retry, type Schedule } from './retry';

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

export interface Request<Raw, T> {
  operation: string;
  key: string;
  /** The path of the key's collection, for messages. */
  collection: string;
  repeat: Repeat;
  options: Polling;
  run: () => Promise<Raw>;
  /** Makes our result of the SDK's. */
  present: (key: string, raw: Raw) => T;
  /** Reads whether the document is locked. Without it, a timeout on a lock leaves the write in doubt. */
  readIsLocked?: () => Promise<boolean | undefined>;
  onRetry?: RetryHook;
  /** Keeps the request from being sent, cuts the waits between sends short, and ends a read. */
  signal?: AbortSignal;
}

/** When to send a failed request again. Under any such policy, a durable write also waits out a rebalance. */
export interface Resend {
  /** Gives a wait in milliseconds, or `undefined` to give up. */
  after: (error: unknown, attempts: number, mayHaveLanded: boolean) => number | undefined;
  /** Whether the caller still waits. A write that meets a rebalance is sent again only while it does. Default: yes. */
  keepTrying?: () => boolean;
}

/** Records on the error of one send what is known of its outcome, gives it its code, and fails with it. */
function failWithOutcome(
  error: unknown,
  request: Omit<Request<unknown, unknown>, 'present'>,
): Promise<never> {
  const { operation, key, repeat, options, readIsLocked } = request;
  if (log.enabled) log('%s %j failed: %s', operation, key, nameOf(error));
  const fail = (outcome: WriteOutcome): never => {
    throw withCode(withOutcome(error, outcome), operation, repeat === 'read' || repeat === 'harmless');
  };
  // A miss is common, and speaks for itself.
  if (isMiss(error)) throw withCode(error, operation);
  nameCause(error, request.collection);
  if (repeat === 'read' || !isAmbiguous(error, options)) return fail('not applied');
  if (!anySendMetLock(error) || !readIsLocked) return fail('ambiguous');
  // The SDK lists the refusals that it got, and the send after the last of them may have landed unanswered.
  return readIsLocked().then((isStill) => fail(isStill ? 'still locked' : 'ambiguous'));
}

/** Not an async function: this runs for every key, and each promise less shows in a large call. */
function sendOnce<Raw, T>(request: Request<Raw, T>): Promise<T> {
  let sent: Promise<Raw>;
  try {
    sent = request.run();
  } catch (error) {
    sent = Promise.reject(error);
  }
  return sent.then(
    (raw) => request.present(request.key, raw),
    (error: unknown) => failWithOutcome(error, request),
  );
}

async function sendRepeatedly<Raw, T>(request: Request<Raw, T>, resend: Resend): Promise<T> {
  const { operation, key, repeat, options } = request;
  /** The first failure that may have been applied. */
  let ambiguousError: unknown;
  // A lock that is still there is good enough to report a refusal, but not to risk a second write.
  let mayHaveLanded = false;
  let rebalanceWait: ReturnType<typeof duringRebalance> | undefined;
  let otherFailures = 0;
  const waitAfter = (error: unknown): number | undefined => {
    if (!isDurabilityImpossible(error)) return resend.after(error, ++otherFailures, mayHaveLanded);
    // From a poll, the same error comes after the write has been applied.
    if (isPolled(options) || resend.keepTrying?.() === false) return undefined;
    return (rebalanceWait ??= duringRebalance())();
  };
  const schedule: Schedule = (error, attempts) => {
    if (mayHaveApplied(error)) ambiguousError ??= error;
    mayHaveLanded ||= repeat !== 'read' && isAmbiguous(error, options);
    if (mayHaveLanded && repeat === 'never') return undefined;
    const wait = waitAfter(error);
    if (wait !== undefined)
      log('%s %j: %s, retry %d in %d ms', operation, key, nameOf(error), attempts, Math.round(wait));
    return wait;
  };
  try {
    return await retry(
      () => sendOnce(request),
      reported(schedule, request.onRetry, operation, key),
      request.signal,
    );
  } catch (error) {
    if (isAbort(error, request.signal)) throw ambiguousError ?? error;
    if (ambiguousError === undefined) throw markNotApplied(error);
    if (mayHaveApplied(error)) throw error;
    if (isTemporary(error)) throw ambiguousError;
    throw repeat === 'guarded'
      ? new AmbiguousWriteError(key, ambiguousError)
      : withOutcome(error, 'ambiguous');
  }
}

/** Sends a request as often as `resend` and safety allow. Once in doubt, it never reports a plain refusal. */
export function send<Raw, T>(request: Request<Raw, T>, resend: Resend | undefined): Promise<T> {
  const { operation, key, repeat, signal } = request;
  if (signal?.aborted) return Promise.reject(reasonOf(signal));
  if (log.enabled) log('%s %j', operation, key);
  const sent = resend ? sendRepeatedly(request, resend) : sendOnce(request);
  return repeat === 'read' ? unlessAborted(sent, signal) : sent;
}
