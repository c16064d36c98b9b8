/** The one place that reads meaning into SDK errors. It goes by name: the app may hold another copy of the SDK. */
import { errors } from './codes';
import { StewardError } from './errors';

interface SdkError {
  name?: unknown;
  code?: unknown;
  /** Set on native errors that the SDK has no class for. */
  ctxtype?: unknown;
  context?: { retry_reasons?: unknown };
  cause?: { retry_reasons?: unknown; first_error_code?: unknown };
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
const NATIVE_REFUSALS: unknown[] = [1004 /* unknown status */, 1006 /* cluster closed */];
const LOCK_IS_TEMPORARY = ['getAndLock', 'getAndTouch', 'touch'];

const CODES = new Map<unknown, number>(
  Object.entries({
    AuthenticationFailureError: errors.authError,
    BucketNotFoundError: errors.bucketNotFound,
    CasMismatchError: errors.keyAlreadyExists,
    DeltaInvalidError: errors.deltaBadVal,
    DocumentExistsError: errors.keyAlreadyExists,
    DocumentNotFoundError: errors.keyNotFound,
    DocumentNotJsonError: errors.subdocDocumentNotJson,
    DocumentNotLockedError: errors.temporaryError,
    DurabilityImpossibleError: errors.notEnoughNodes,
    InternalServerFailureError: errors.cLibInternal,
    InvalidArgumentError: errors.cLibInvalidArgument,
    NumberTooBigError: errors.subdocInvalidRange,
    PathExistsError: errors.subdocPathExists,
    PathInvalidError: errors.subdocPathInvalid,
    PathMismatchError: errors.subdocPathMismatch,
    PathNotFoundError: errors.subdocPathNotFound,
    PathTooBigError: errors.subdocPathTooBig,
    PathTooDeepError: errors.subdocDocTooDeep,
    RequestCanceledError: errors.networkError,
    UnsupportedOperationError: errors.notSupported,
    ValueInvalidError: errors.subdocCannotInsertValue,
    ValueTooDeepError: errors.subdocValueTooDeep,
    ValueTooLargeError: errors.objectTooBig,
  }),
);

const fields = (error: unknown): SdkError => (typeof error === 'object' && error) || {};

const named =
  (...names: unknown[]) =>
  (error: unknown): boolean =>
    names.includes(fields(error).name);

export const isMiss = named('DocumentNotFoundError');
export const isTaken = named('DocumentExistsError');
export const isTooLarge = named('ValueTooLargeError');
export const isUnretrievable = named('DocumentUnretrievableError');
export const isMissingDesignDocument = named('DesignDocumentNotFoundError');
export const isUnsupported = named('UnsupportedOperationError');
/** The document is not the version that a guarded write expected. */
export const isConflict = named('CasMismatchError', 'DocumentExistsError', 'DocumentNotFoundError');

const isMismatch = named('CasMismatchError');
const isNotLocked = named('DocumentNotLockedError');
const isTimeout = named('TimeoutError', 'AmbiguousTimeoutError', 'UnambiguousTimeoutError');
const isBusy = named('TemporaryFailureError', 'DocumentLockedError', 'DurableWriteInProgressError');
const isAmbiguous = named(
  'TimeoutError',
  'AmbiguousTimeoutError',
  'RequestCanceledError',
  'DurabilityAmbiguousError',
  'AmbiguousWriteError',
);

/** Why the SDK resent the request until it timed out. Sub-document errors keep this on their cause. */
function timeoutReasons(error: unknown): unknown[] {
  if (!isTimeout(error)) return [];
  const { context, cause } = fields(error);
  const reasons = context?.retry_reasons ?? cause?.retry_reasons;
  return Array.isArray(reasons) ? reasons : [];
}

export const isLocked = (error: unknown): boolean =>
  fields(error).name === 'DocumentLockedError' || timeoutReasons(error).includes(LOCKED);

/** The server asked the client to come back later. */
export const isTemporary = (error: unknown): boolean =>
  isBusy(error) || timeoutReasons(error).some((reason) => TEMPORARY_REASONS.includes(reason));

/** Locked, or refused for a whole timeout. Some servers report a lock as a temporary failure. */
export const isHeldOff = (error: unknown): boolean =>
  isLocked(error) || (isTimeout(error) && isTemporary(error));

/** Nothing came back at all. */
export const isSilence = (error: unknown): boolean => isTimeout(error) && !isTemporary(error);

/** The same request could succeed if it were sent again. */
export const isTransient = (error: unknown): boolean =>
  isTemporary(error) || isTimeout(error) || isAmbiguous(error);

/** A wrong CAS, a lock in the way, or no lock to open. */
export const isCasFailure = (error: unknown): boolean =>
  isMismatch(error) || isLocked(error) || isNotLocked(error);

/** Whether a write that failed with this error can have taken effect, or still can. */
export function mayHaveApplied(error: unknown, options?: Polling): boolean {
  const { name, code, ctxtype } = fields(error);
  if (isAmbiguous(error) || (ctxtype !== undefined && !NATIVE_REFUSALS.includes(code))) return true;
  return isPolled(options) && (isTimeout(error) || name === 'DurabilityImpossibleError');
}

function legacyCode(error: unknown, operation: string): number | undefined {
  const { name, cause } = fields(error);
  if (operation === 'query' && cause?.first_error_code) return Number(cause.first_error_code);
  if (operation === 'unlock' && isMismatch(error)) return errors.temporaryError;
  const code = CODES.get(name);
  if (code !== undefined) return code;
  if (isLocked(error) && !LOCK_IS_TEMPORARY.includes(operation)) return errors.keyAlreadyExists;
  if (isTemporary(error)) return errors.temporaryError;
  return isTimeout(error) ? errors.timedOut : undefined;
}

/** Gives an SDK error the numeric `code` that SDK 2 had for it, and returns the same object. */
export function withCode<E>(error: E, operation: string): E {
  const code = legacyCode(error, operation);
  if (code !== undefined) fields(error).code ??= code;
  return error;
}

export const isKeyNotFound = (error: unknown): boolean =>
  isMiss(error) || fields(error).code === errors.keyNotFound;

export const isTemporaryError = (error: unknown): boolean =>
  isTemporary(error) || fields(error).code === errors.temporaryError;

const isOverwhelmed = named('ContentionError', 'ServiceNotAvailableError');

/** Looks through our own errors to what caused them. */
export const isUnavailableError = (error: unknown): boolean =>
  isTransient(error) ||
  isOverwhelmed(error) ||
  (error instanceof StewardError && isUnavailableError(error.cause));

/** For logs, where an error's message could quote a document. */
export const errorName = (error: unknown): unknown => fields(error).name;
