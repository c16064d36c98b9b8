import type { Bucket, Collection } from 'couchbase';
import { bridge, type Callback, type Trailing } from '../core/bridge';
import {
  checkDuration,
  checkEntries,
  checkFunction,
  checkMilliseconds,
  checkOptions,
  checkSignal,
  hasMethods,
  optional,
  wrongType,
  type Options,
} from '../core/checks';
import { anchor, seeThroughProxies } from '../core/proxies';
import { backoff, retry } from '../core/retry';
import { slipsOf } from '../core/slips';
import { countdown } from '../core/waiting';
import { isTarget, type KeyValueDriver } from '../driver/driver';
import type { Documents } from '../driver/types';
import { CouchbaseStore, type StoreSettings } from './couchbase-store';
import { CollisionError, errors } from './errors';
import { checkTtl, Lease } from './lease';
import { Reservation } from './reservation';
import type { Store } from './store';
import { adaptStore, type AdaptedStore } from './store-adapter';
import { supervise, type Work } from './supervise';

export interface LandlordOptions extends StoreSettings {
  /** A store. A `Driver`, `Collection` or `Bucket` is wrapped in a `CouchbaseStore` with the settings beside it. */
  store: Store | KeyValueDriver | Collection | Bucket;
  /** Milliseconds for which keys are reserved; 0 for no limit. Couchbase rounds up to seconds. Default: 5,000. */
  ttl?: number | undefined;
}

export interface LeaseOptions {
  /** Milliseconds for which the keys are reserved. Default: the landlord's. */
  ttl?: number | undefined;
  /** Milliseconds for which to retry while keys are taken. Default: 0. */
  wait?: number | undefined;
  /** Gives up, leaving no key reserved, and rejects with the signal's reason. */
  signal?: AbortSignal | undefined;
}

export interface WithLeaseOptions extends LeaseOptions {
  /** Milliseconds after which the lease is no longer renewed. Default: 60,000. */
  maxDuration?: number | undefined;
}

const warnOfSlips = slipsOf({
  ttl: ['expiry', 'expires', 'expiresIn', 'duration'],
  confirmBy: [],
  uniqueValues: [],
  maxDuration: [],
  durabilityLevel: ['durability'],
});

/** Reserves several keys at once: all of them or none. */
export class Landlord {
  static {
    seeThroughProxies(this);
  }

  /** The five error classes, and `isKnown`. */
  static readonly errors = errors;

  /** The store that the leases use. */
  readonly store: Store;
  /** The default TTL of a lease, in milliseconds. */
  readonly ttl: number;
  readonly #store: AdaptedStore;

  constructor(options: LandlordOptions) {
    if (typeof options !== 'object' || !options)
      throw wrongType('options', 'an object with a store', options);
    warnOfSlips({ ...options });
    const { store, ttl = 5000 } = options;
    this.ttl = checkTtl('ttl', ttl);
    // A driver or an SDK 2 bucket has insert, touch and remove too, with other meanings.
    const isCouchbase = isTarget(store) || hasMethods(store, 'getAndLock');
    this.store = isCouchbase ? new CouchbaseStore({ ...options, bucket: store as Bucket }) : (store as Store);
    this.#store = adaptStore(this.store);
    anchor(this);
  }

  /**
   * Inserts the documents with a TTL. If a key is taken, it removes the others and fails with `CollisionError`.
   * Throws at once if `docs` is neither an object nor a `Map`.
   */
  lease<T = unknown>(docs: Documents<T>, options?: LeaseOptions): Promise<Lease<T>>;
  lease<T = unknown>(docs: Documents<T>, ...rest: Trailing<LeaseOptions, Callback<Lease<T>>>): void;
  lease(...args: unknown[]): unknown {
    const entries = checkEntries('docs', args[0]);
    return bridge(args, (_docs, options) => this.#acquire(entries, checkOptions(options)));
  }

  /** Leases, runs the work while renewing, then confirms. If the work throws, it cancels and rethrows. */
  withLease<T, Result>(
    docs: Documents<T>,
    work: Work<T, Result>,
    options?: WithLeaseOptions,
  ): Promise<Result>;
  withLease<T, Result>(
    docs: Documents<T>,
    work: Work<T, Result>,
    ...rest: Trailing<WithLeaseOptions, Callback<Result>>
  ): void;
  withLease(...args: unknown[]): unknown {
    const run = async (docs: unknown, givenWork: unknown, given: unknown): Promise<unknown> => {
      const work = checkFunction('work', givenWork);
      const options = checkOptions(given);
      const maxDuration = optional('maxDuration', options.maxDuration, checkDuration) ?? 60_000;
      const signal = optional('signal', options.signal, checkSignal);
      return supervise(await this.#acquire(checkEntries('docs', docs), options), work, maxDuration, signal);
    };
    return bridge(args, run, { ownFunction: 1 });
  }

  async #acquire(entries: [unknown, unknown][], options: Options): Promise<Lease> {
    warnOfSlips(options);
    const ttl = optional('ttl', options.ttl, checkTtl) ?? this.ttl;
    const patience = countdown(optional('wait', options.wait, checkMilliseconds) ?? 0);
    const signal = optional('signal', options.signal, checkSignal);
    const values = new Map(entries as [string, unknown][]);
    const { ownership } = this.#store;
    const frozen = new Map(
      [...values].map(([key, value]) => [key, ownership.snapshot?.(key, value) ?? value]),
    );

    const reservation = new Reservation(this.#store);
    await retry(
      () => reservation.take(frozen, ttl),
      (error, attempts) => {
        // After a failed rollback we would only collide with ourselves, and lose the report.
        const mayRetry = error instanceof CollisionError && error.orphans.length === 0 && patience() > 0;
        return mayRetry ? Math.min(backoff(attempts, 8, 200), patience()) : undefined;
      },
      signal,
    );
    if (signal?.aborted) {
      await reservation.release();
      throw signal.reason;
    }
    return new Lease(reservation, values, ttl);
  }
}
