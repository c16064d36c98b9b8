import { errors } from './codes';
import { shareBetweenCopies } from './identity';

/** An error of the SDK or of this library, with SDK 2's number for it if there is one. */
export type CodedError = Error & { code?: number };

declare const classified: unique symbol;

/** What a predicate narrows an error to. The mark exists only in the types, so that the other branch keeps its type. */
export type ClassifiedError<Kind extends string, Code = number> = Error & {
  code?: Code;
  readonly [classified]: Record<Kind, true>;
};

/** The base of every error that this library defines. */
export class StewardError extends Error {
  override name = 'StewardError';
}

/** Some keys of a multi-key call failed. The other keys were handled, and their outcome is here too. */
export class MultiError<Results = unknown> extends StewardError {
  override name = 'MultiError';
  readonly code = 'EMULTI';
  /** The error of each failed key. */
  readonly errors: Record<string, CodedError>;
  /** What the call would have given for the keys that succeeded. */
  declare readonly results: Results;
  /** The keys that do not exist. */
  readonly misses: string[];

  constructor(failures: Map<string, Error>, results: Results, misses: string[]) {
    const [[key, cause] = []] = failures;
    super(`${failures.size} key(s) failed, first ${JSON.stringify(key)}: ${cause?.message}`, { cause });
    this.errors = Object.fromEntries(failures);
    this.misses = misses;
    // Not enumerable, so that logging the error does not log documents.
    Object.defineProperty(this, 'results', { value: results });
  }
}

/** `atomic` or a `UniqueIndex` ran out of attempts or time. Nothing was written. */
export class ContentionError extends StewardError {
  override name = 'ContentionError';
  readonly code = errors.keyAlreadyExists;

  constructor(
    readonly key: string,
    readonly attempts: number,
    reason: string,
    cause?: unknown,
    operation = 'atomic',
  ) {
    super(`${operation} on ${JSON.stringify(key)} gave up after ${attempts} attempt(s): ${reason}`, {
      cause,
    });
  }
}

/**
 * @internal An attempt found that it cannot write yet, for the reason in the message. It is retried like one that
 * lost a CAS conflict, so callers see this only as the cause of a `ContentionError`.
 */
export class BlockedError extends StewardError {
  override name = 'BlockedError';
  readonly code = errors.keyAlreadyExists;
}

/** @internal The commit of a transaction would overwrite whatever is written while its change is staged. */
export const heldByTransaction = (): BlockedError => new BlockedError('a transaction holds the document');

/** @internal */
export const DOCUMENT_IS_LOCKED = 'the document is locked';

/** @internal A read has shown a lock. A write now would be resent by the SDK until it timed out, with an unknown outcome. */
export const heldByLock = (): BlockedError => new BlockedError(DOCUMENT_IS_LOCKED);

/** A write was sent and its outcome could not be learnt. It took effect once or not at all. */
export class AmbiguousWriteError extends StewardError {
  override name = 'AmbiguousWriteError';
  readonly code = errors.timedOut;

  constructor(
    readonly key: string,
    cause: unknown,
  ) {
    const reason = (cause as Error | undefined)?.message;
    super(
      `the write to ${JSON.stringify(key)} may or may not have been applied${reason ? `: ${reason}` : ''}`,
      { cause },
    );
  }
}

/** The idempotency key has been used before, for a request with another `fingerprint`. Nothing was written. */
export class IdempotencyMismatchError extends StewardError {
  override name = 'IdempotencyMismatchError';
  readonly code = 'EIDEMPOTENCY';

  /** @param key The document's key. */
  constructor(readonly key: string) {
    super(`this idempotencyKey has already been used on ${JSON.stringify(key)}, with another fingerprint`);
  }
}

/** A multi-key call ended without sending this key, because no node was answering. */
export class NotSentError extends StewardError {
  override name = 'NotSentError';
  readonly code = errors.timedOut;

  constructor(readonly key: string) {
    super(`${JSON.stringify(key)} was not sent, because the cluster had stopped answering`);
  }
}

/** Writing a document back would damage a part of it that the caller did not change. Nothing was written. */
export class UnsafeRewriteError extends StewardError {
  override name = 'UnsafeRewriteError';
  readonly code = errors.subdocDocumentNotJson;

  constructor(
    readonly key: string,
    reason: string,
  ) {
    super(
      `${JSON.stringify(key)} cannot be rewritten safely, because ${reason}; ` +
        'to change or repair it, pass a `transcoder` option that can read it',
    );
  }
}

shareBetweenCopies({
  StewardError,
  MultiError,
  ContentionError,
  AmbiguousWriteError,
  IdempotencyMismatchError,
  NotSentError,
  UnsafeRewriteError,
});
