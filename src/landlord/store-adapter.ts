import type { Activity } from '../core/activity';
import { checkFunction, hasMethods, wrongType } from '../core/input/checks';
import type { Holding, InsertResult, Ownership, RemoveResult, Store, TouchResult, TtlOptions } from './store';

/** Any store, converted to the one form that leases use. */
export interface AdaptedStore {
  insert(docs: Map<string, unknown>, options: TtlOptions): Promise<Map<string, InsertResult>>;
  ownership: Ownership;
  /** For a Couchbase store, the activity of its connection. */
  activity?: Activity;
}

type Method<T> = (...args: unknown[]) => Promise<T>;

function asyncMethod<T>(store: Record<string, unknown>, name: string): Method<T> {
  const asyncName = `${name}Async`;
  const promisified: Method<T> = (...args) =>
    new Promise((resolve, reject) => {
      (store[name] as Method<T>)(...args, (error: unknown, result: T) =>
        error ? reject(error) : resolve(result),
      )?.catch?.(reject);
    });
  if (store[asyncName] !== undefined) {
    checkFunction(`store.${asyncName}`, store[asyncName]);
  } else {
    checkFunction(`store.${name}`, store[name]);
    // The landlord package promises to add the `Async` methods to a store that lacks them. A frozen store is
    // left as it is.
    Reflect.defineProperty(store, asyncName, { value: promisified, writable: true, configurable: true });
  }
  // Looked up on each call, because the method may be assigned or stubbed later.
  return async (...args) => ((store[asyncName] ?? promisified) as Method<T>).apply(store, args);
}

/** For a store without versions. The lease's clock is then the only evidence that a key is still its own. */
function ownershipByClock(
  touch: Method<Map<string, TouchResult>>,
  remove: Method<RemoveResult | undefined>,
): Ownership {
  const live = (holdings: ReadonlyMap<string, Holding>): string[] =>
    [...holdings].filter(([, holding]) => holding.timeLeft() > 0).map(([key]) => key);
  return {
    async touch(holdings, options) {
      const keys = live(holdings);
      if (keys.length === holdings.size) return touch(keys, options);
      return new Map([...holdings.keys()].map((key) => [key, { success: false, isMissing: true }]));
    },
    async remove(holdings) {
      const keys = live(holdings);
      const summary = keys.length ? await remove(keys) : undefined;
      // The summary is optional. An answer without an error means that the keys are gone.
      const result = Array.isArray(summary?.failed) ? summary : { succeeded: keys, failed: [] };
      const sent = new Set(keys);
      return {
        ...result,
        failed: [...result.failed, ...[...holdings.keys()].filter((key) => !sent.has(key))],
      };
    },
  };
}

export function adaptStore(store: unknown): AdaptedStore {
  if (typeof store !== 'object' || !store)
    throw wrongType('store', 'a store, Driver, Collection or Bucket', store);
  const members = store as Record<string, unknown>;
  const insert = asyncMethod<Map<string, InsertResult>>(members, 'insert');
  const byClock = ownershipByClock(asyncMethod(members, 'touch'), asyncMethod(members, 'remove'));
  const { ownership } = store as Store;
  return { insert, ownership: ownership && hasMethods(ownership, 'touch', 'remove') ? ownership : byClock };
}
