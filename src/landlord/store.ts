/** The contract between a `Landlord` and the place where its documents live. */
import type { RetryHook } from '../core/hooks';
import type { Tickets } from './couchbase/tickets';

/** The outcome of one key's insert. */
export interface InsertResult {
  success: boolean;
  /** The key was taken. */
  isCollision: boolean;
  /** The version that was written. */
  etag?: string | undefined;
  /** Why it failed. A store may leave it out for a collision. */
  err?: unknown;
  /** Whether a failed insert may have been applied. Default: `true`. */
  isUnsure?: boolean | undefined;
}

/** The outcome of one key's touch. */
export interface TouchResult {
  success: boolean;
  /** The key is gone, or no longer the lease's. */
  isMissing: boolean;
  /** The version after the touch. */
  etag?: string | undefined;
  /** Why it failed. A store may leave it out for a missing key. */
  err?: unknown;
  /** Whether the lease's document may be at a version other than its etag. Default: `true` on failure. */
  isUnsure?: boolean | undefined;
  /** @internal The key is missing only in that a holder of its ticket has confirmed it. */
  wasConfirmed?: boolean;
}

export interface RemoveResult {
  /** Removed, or not there. */
  succeeded: string[];
  /** Possibly still there. */
  failed: string[];
  /** @internal Of those that succeeded, the keys that this call is known to have removed. */
  removed?: string[];
  /** @internal Of those that succeeded, the keys that were known to be gone or someone else's already. */
  lost?: string[];
  /** @internal Of those that succeeded, the keys that stay because a holder of their ticket has confirmed them. */
  confirmed?: string[];
  /** Why the first of them failed. */
  err?: unknown;
}

export interface StepOptions {
  /** The landlord's hook, if it has one, for a store that retries by itself. */
  onRetry?: RetryHook | undefined;
}

export interface TtlOptions extends StepOptions {
  /** Whole milliseconds; 0 for no expiry. */
  ttl: number;
}

/** `error` is for a failure of the whole call, not of one key. */
export type StoreCallback<T> = (error: unknown, result?: T) => void;

/** One key, as the lease that owns it knows it. */
export interface Claim {
  /** The newest version that the lease is known to have written. */
  etag: string | undefined;
  /** The value as it was leased. */
  value: unknown;
  /** A write with an unknown outcome may have moved the document past `etag`. */
  isUnsure: boolean;
  /** No other lease ever writes this value, as with a lock's token. */
  isUnique?: boolean | undefined;
  /** Milliseconds for which the key cannot expire, counted from before its write was sent. */
  timeLeft: () => number;
}

/** The name of `Claim` inside the source, where a claim is a `UniqueIndex`'s document. */
export type Holding = Claim;

/** The extension through which a store learns which version of each key a lease owns. */
export interface Ownership {
  /** Like the store's `touch`, but a key at another version is left alone and reported as missing. */
  touch(claims: ReadonlyMap<string, Claim>, options: TtlOptions): Promise<Map<string, TouchResult>>;
  /** Like the store's `remove`, but a key at another version is left alone and counts as succeeded. */
  remove(claims: ReadonlyMap<string, Claim>, options?: StepOptions): Promise<RemoveResult>;
  /** @internal Settles those inserts with an unknown outcome that it can, and gives their results. */
  recover?(claims: ReadonlyMap<string, Claim>, options: TtlOptions): Promise<Map<string, InsertResult>>;
  /** @internal */
  toTicket?(claims: ReadonlyMap<string, Claim>, ttl: number): string;
  /** @internal */
  readonly tickets?: Tickets;
  /** Checks a document and freezes its value when `lease()` is called. `insert` and the claims get the result. */
  snapshot?(key: string, value: unknown): unknown;
  /** The store rounds each TTL up to a multiple of this many milliseconds. Default: 1. */
  readonly ttlResolution?: number | undefined;
}

/** Each of insert, touch and remove is needed in callback form, `Async` form or both. */
export interface Store {
  insert?(
    docs: Map<string, unknown>,
    options: TtlOptions,
    callback: StoreCallback<Map<string, InsertResult>>,
  ): unknown;
  insertAsync?(docs: Map<string, unknown>, options: TtlOptions): PromiseLike<Map<string, InsertResult>>;
  touch?(keys: string[], options: TtlOptions, callback: StoreCallback<Map<string, TouchResult>>): unknown;
  touchAsync?(keys: string[], options: TtlOptions): PromiseLike<Map<string, TouchResult>>;
  remove?(keys: string[], callback: StoreCallback<RemoveResult>): unknown;
  /** An answer without a summary means that all the keys were removed. */
  removeAsync?(keys: string[]): PromiseLike<RemoveResult | void>;
  /** When present, leases touch and remove through this instead. */
  readonly ownership?: Ownership | undefined;
}
