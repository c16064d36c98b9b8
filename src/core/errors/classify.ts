/** The one place that reads meaning into errors. */
import { errors } from './codes';
import { sharedMap } from './identity';
import { kindOf, type ErrorKind } from './kinds';
import { BlockedError, DOCUMENT_IS_LOCKED, MultiError, StewardError } from './classes';

interface ErrorFields {
  name?: unknown;
  message?: unknown;
  stack?: unknown;
  code?: unknown;
  /** Set on native errors that the SDK has no class for. */
  ctxtype?: unknown;
  status_code?: unknown;
  context?: { retry_reasons?: unknown };
  cause?: {
    retry_reasons?: unknown;
    first_error_code?: unknown;
    first_error_message?: unknown;
    http_body?: unknown;
    enhanced_error_info?: { context?: unknown };
  };
  orphans?: unknown[];
}

/** With these options the SDK writes first, then polls the nodes. */
export interface Polling {
  durabilityPersistTo?: number;
  durabilityReplicateTo?: number;
}

export const isPolled = (options?: Polling): boolean =>
  Boolean(options?.durabilityPersistTo || options?.durabilityReplicateTo);

const LOCKED = 'key_value_locked';
const TEMPORARY_REASONS: unknown[] = [
  LOCKED,
  'key_value_temporary_failure',
  'key_value_sync_write_in_progress',
  'key_value_sync_write_re_commit_in_progress',
];
const NATIVE_CLOSED: unknown[] = [1006 /* cluster */, 1013 /* bucket */];
/** The statuses with which the server refuses all writes until it has room again. The SDK knows none of them. */
const GUARDRAILS = new Map<unknown, string>([
  [0x35, 'the bucket has reached its size limit'],
  [0x36, 'too little of the bucket fits in memory'],
  [0x37, 'the bucket has too much data for each node'],
  [0x38, 'its disk is nearly full'],
]);

export const fields = (error: unknown): ErrorFields => (typeof error === 'object' && error) || {};

const named =
  (...kinds: ErrorKind[]) =>
  (error: unknown): boolean =>
    kinds.includes(kindOf(error) as ErrorKind);

export const isMiss = named('DocumentNotFoundError');
export const isTaken = named('DocumentExistsError');
export const isMismatch = named('CasMismatchError');
export const isMissingPath = named('PathNotFoundError');
export const isTooLarge = named('ValueTooLargeError');
export const isUnretrievable = named('DocumentUnretrievableError');
export const isMissingDesignDocument = named('DesignDocumentNotFoundError');
/** The document is not the version that a guarded write expected, or cannot be written yet. */
export const isConflict = named(
  'CasMismatchError',
  'DocumentExistsError',
  'DocumentNotFoundError',
  'BlockedError',
);
export const isTimeout = named('TimeoutError', 'AmbiguousTimeoutError', 'UnambiguousTimeoutError');

/** Too few copies are live: for a moment in a rebalance, and for longer after a failover or in a misconfigured bucket. */
export const isDurabilityImpossible = named('DurabilityImpossibleError');
export const isDurabilityAmbiguous = named('DurabilityAmbiguousError');

export const isDenied = named('AuthenticationFailureError');

const isMissingKeyspace = named('CollectionNotFoundError', 'ScopeNotFoundError');
const isNotLocked = named('DocumentNotLockedError');
const isDocumentLockedError = named('DocumentLockedError');
const isBusy = named('TemporaryFailureError', 'DocumentLockedError', 'DurableWriteInProgressError');
const isInterrupted = named(
  'RequestCanceledError',
  'DurabilityAmbiguousError',
  'AmbiguousWriteError',
  'NotSentError',
);
const isOverloaded = named('ContentionError', 'ServiceNotAvailableError');
const isClosedClass = named('ClusterClosedError', 'ConnectionClosedError');

/** The errors that only come in place of a write. */
const isRefusal = named(
  'AuthenticationFailureError',
  'CasMismatchError',
  'CollectionNotFoundError',
  'DeltaInvalidError',
  'DocumentExistsError',
  'DocumentLockedError',
  'DocumentNotFoundError',
  'DocumentNotJsonError',
  'DocumentNotLockedError',
  'DocumentUnretrievableError',
  'DurabilityLevelNotAvailableError',
  'DurableWriteInProgressError',
  'DurableWriteReCommitInProgressError',
  'InvalidArgumentError',
  'NumberTooBigError',
  'PathExistsError',
  'PathInvalidError',
  'PathMismatchError',
  'PathNotFoundError',
  'PathTooBigError',
  'PathTooDeepError',
  'QuotaLimitedError',
  'RateLimitedError',
  'ScopeNotFoundError',
  'TemporaryFailureError',
  'UnsupportedOperationError',
  'ValueInvalidError',
  'ValueTooDeepError',
  'ValueTooLargeError',
);
/** These come in place of a write too, but also from the polling that follows one. */
const isRefusalUnlessPolled = named(
  'BucketNotFoundError',
  'DurabilityImpossibleError',
  'FeatureNotAvailableError',
  'ServiceNotAvailableError',
  'UnambiguousTimeoutError',
);
const isBadInput = named('TypeError', 'RangeError');

export const isClosed = (error: unknown): boolean =>
  isClosedClass(error) || (fields(error).ctxtype !== undefined && NATIVE_CLOSED.includes(fields(error).code));

/** Why a guardrail refused the write, if one did. */
export const guardrailOf = (error: unknown): string | undefined =>
  fields(error).ctxtype === undefined ? undefined : GUARDRAILS.get(fields(error).status_code);

/** Why the SDK resent the request until it timed out. Sub-document errors keep this on their cause. */
function timeoutReasons(error: unknown): unknown[] {
  if (!isTimeout(error)) return [];
  const { context, cause } = fields(error);
  const reasons = context?.retry_reasons ?? cause?.retry_reasons;
  return Array.isArray(reasons) ? reasons : [];
}

/** At least one send met a lock. That says nothing about the last one. */
export const anySendMetLock = (error: unknown): boolean =>
  isDocumentLockedError(error) || timeoutReasons(error).includes(LOCKED);

/** The server asked the client to come back later. */
export const isTemporary = (error: unknown): boolean =>
  isBusy(error) || timeoutReasons(error).some((reason) => TEMPORARY_REASONS.includes(reason));

/** Locked, or refused for a whole timeout. Some servers report a lock as a temporary failure. */
export const mayHaveMetLock = (error: unknown): boolean =>
  anySendMetLock(error) || (isTimeout(error) && isTemporary(error));

/** For a collection that does not exist, the SDK keeps asking until the request times out. */
export const isUnknownCollection = (error: unknown): boolean =>
  isMissingKeyspace(error) || timeoutReasons(error).includes('key_value_collection_outdated');

/** Why an attempt had to be made again, in words for a `ContentionError`; `undefined` if another writer won it. */
export function retryReasonOf(error: unknown): string | undefined {
  if (error instanceof BlockedError) return error.message;
  if (anySendMetLock(error)) return DOCUMENT_IS_LOCKED;
  if (isTemporary(error)) return 'the server kept refusing the request as a temporary failure';
  return isMiss(error) ? 'the document expired or was removed during the last attempt' : undefined;
}

export const describeConflict = (error: unknown): string =>
  retryReasonOf(error) ?? 'other writers kept winning';

/** Nothing came back at all. */
export const isUnansweredTimeout = (error: unknown): boolean => isTimeout(error) && !isTemporary(error);

/** The same request could succeed if it were sent again. */
export const isTransient = (error: unknown): boolean =>
  isTemporary(error) || isTimeout(error) || isInterrupted(error);

/** Whether a write that was sent with these options can have taken effect. Only a known refusal rules that out. */
export const isAmbiguous = (error: unknown, options: Polling): boolean =>
  !isRefusal(error) &&
  !guardrailOf(error) &&
  (isPolled(options) || !(isRefusalUnlessPolled(error) || isClosed(error)));

/** What the sender of a request found out, which the error alone cannot tell. */
export type WriteOutcome = 'not applied' | 'ambiguous' | 'still locked';

/** Other copies of the library read this map, so its name and values must not change. */
const outcomes = sharedMap<WriteOutcome>('outcomes');

export function withOutcome<E>(error: E, outcome: WriteOutcome): E {
  if (typeof error === 'object' && error) outcomes.set(error, outcome);
  return error;
}

/** For an error that may come from the caller's own code. One of an inner call keeps what is known of that call. */
export const markNotApplied = <E>(error: E): E =>
  outcomes.has(fields(error)) || error instanceof StewardError ? error : withOutcome(error, 'not applied');

export const lastSendMetLock = (error: unknown): boolean =>
  isDocumentLockedError(error) || outcomes.get(fields(error)) === 'still locked';

/** A wrong CAS, a lock in the way, or no lock to open. */
export const isCasFailure = (error: unknown): boolean =>
  isMismatch(error) || lastSendMetLock(error) || isNotLocked(error);

/** Whether the call that failed with this error can have changed a document, or still can. */
export function mayHaveApplied(error: unknown): boolean {
  const outcome = outcomes.get(fields(error));
  if (outcome) return outcome === 'ambiguous';
  if (error instanceof MultiError) return Object.values(error.errors).some(mayHaveApplied);
  if (error instanceof StewardError) {
    const kind = kindOf(error);
    if (kind === 'AmbiguousWriteError' || fields(error).orphans?.length) return true;
    return kind === 'StoreError' && mayHaveApplied(error.cause);
  }
  // Without a verdict, a closed cluster may have interrupted a poll.
  return isClosed(error) || (!isBadInput(error) && isAmbiguous(error, {}));
}

export const isError = (error: unknown): boolean =>
  typeof fields(error).message === 'string' || fields(error).code !== undefined;

export const isKeyNotFound = (error: unknown): boolean =>
  isMiss(error) || fields(error).code === errors.keyNotFound;

/** False once the code says "timed out", because callers repeat a call on this. */
export const isTemporaryError = (error: unknown): boolean =>
  fields(error).code === errors.temporaryError ||
  (isTemporary(error) && fields(error).code !== errors.timedOut);

/** Looks through our own errors to what caused them. */
export const isUnavailableError = (error: unknown): boolean =>
  isTransient(error) ||
  isOverloaded(error) ||
  isDurabilityImpossible(error) ||
  guardrailOf(error) !== undefined ||
  isClosed(error) ||
  (error instanceof StewardError && isUnavailableError(error.cause));

/** Unavailable, and waiting may mend that. A connection that the app has closed stays closed. */
export const isOutage = (error: unknown): boolean =>
  (isUnavailableError(error) || isTemporaryError(error)) && !isClosed(error);
