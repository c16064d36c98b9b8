import { Failure, fanOut } from '../core/fan-out';
import { isDurable } from '../core/options';
import type { Operations } from '../driver/operations';
import { HeldKey, NotOurs, type Context } from './held-key';
import type { Claim, Ownership, RemoveResult, TouchResult, TtlOptions } from './store';

export interface OwnershipSettings extends Omit<Context, 'operations'> {
  confirmBy: 'touch' | 'replace';
  concurrency: number;
}

/** Rounds up, because the SDK would turn half a second into "never". */
export const toSeconds = (ttl: number): number => Math.ceil(ttl / 1000);

/** Confirms, extends and removes a lease's keys side by side, each only while it is the lease's own. */
export class CouchbaseOwnership implements Ownership {
  readonly ttlResolution = 1000;
  readonly #operations: Operations;
  readonly #settings: OwnershipSettings & Context;

  constructor(operations: Operations, settings: OwnershipSettings) {
    this.#operations = operations;
    this.#settings = { ...settings, operations: operations.using(null) };
  }

  snapshot(key: string, value: unknown): unknown {
    this.#operations.key(key);
    return this.#operations.encode(value, this.#settings.write);
  }

  async touch(claims: ReadonlyMap<string, Claim>, { ttl }: TtlOptions): Promise<Map<string, TouchResult>> {
    const { confirmBy, write } = this.#settings;
    const keys = this.#hold(claims);
    // Never extend by touch: held up in the network, it could put an expiry back on a confirmed document.
    if (ttl === 0 && confirmBy === 'touch' && !isDurable(write) && keys.every((key) => key.hasMargin)) {
      const failures = await this.#each(keys, (key) => key.check());
      if (failures.size) return report(keys, failures, false);
    }
    const failures = await this.#each(keys, (key) => key.renew(toSeconds(ttl)));
    if (failures.size) {
      // A rollback follows. It must not remove a document that was written between a check and its touch.
      const touched = keys.filter((key) => key.wasTouched && !failures.has(key));
      for (const [key, error] of await this.#each(touched, (key) => key.verify())) {
        if (error instanceof NotOurs) failures.set(key, error);
      }
    }
    return report(keys, failures, true);
  }

  async remove(claims: ReadonlyMap<string, Claim>): Promise<RemoveResult> {
    const keys = this.#hold(claims);
    const failures = await this.#each(keys, (key) => key.remove());
    const result: RemoveResult = { succeeded: [], failed: [] };
    for (const held of keys) {
      const error = failures.get(held);
      const failed = error !== undefined && !(error instanceof NotOurs);
      result[failed ? 'failed' : 'succeeded'].push(held.key);
      if (failed) result.err ??= error;
    }
    return result;
  }

  #hold(claims: ReadonlyMap<string, Claim>): HeldKey[] {
    return [...claims].map(([key, claim]) => new HeldKey(this.#settings, key, claim));
  }

  async #each(keys: HeldKey[], step: (key: HeldKey) => Promise<void>): Promise<Map<HeldKey, Error>> {
    const outcomes = await fanOut(keys, step, this.#settings);
    const failures = new Map<HeldKey, Error>();
    outcomes.forEach((outcome, index) => {
      if (outcome instanceof Failure) failures.set(keys[index] as HeldKey, outcome.error);
    });
    return failures;
  }
}

function report(keys: HeldKey[], failures: Map<HeldKey, Error>, renewed: boolean): Map<string, TouchResult> {
  return new Map(
    keys.map((held) => {
      const { key, etag, isUnsure } = held;
      const error = failures.get(held);
      const isMissing = error instanceof NotOurs;
      return [
        key,
        { success: renewed && !error, isMissing, etag, isUnsure, err: isMissing ? undefined : error },
      ];
    }),
  );
}
