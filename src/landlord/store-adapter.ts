import { checkFunction, hasMethods, wrongType } from '../core/checks';
import type { Claim, InsertResult, Ownership, RemoveResult, Store, TouchResult, TtlOptions } from './store';

/** Any store, in the one form that leases use. */
export interface AdaptedStore {
  insert(docs: Map<string, unknown>, options: TtlOptions): Promise<Map<string, InsertResult>>;
  ownership: Ownership;
}

type Method<T> = (...args: unknown[]) => Promise<T>;

function asyncMethod<T>(store: Record<string, unknown>, name: string): Method<T> {
  const asyncName = `${name}Async`;
  const own = store[asyncName];
  if (own !== undefined) {
    checkFunction(`store.${asyncName}`, own);
    return async (...args) => (store[asyncName] as Method<T>)(...args);
  }
  checkFunction(`store.${name}`, store[name]);
  const promisified: Method<T> = (...args) =>
    new Promise((resolve, reject) => {
      (store[name] as Method<T>)(...args, (error: unknown, result: T) =>
        error ? reject(error) : resolve(result),
      )?.catch?.(reject);
    });
  // landlord's manual promises that stores gain the missing forms. A frozen store simply does not.
  Reflect.defineProperty(store, asyncName, { value: promisified, writable: true, configurable: true });
  return promisified;
}

/** Without versions, the lease's clock is the only sign that a key is still its own. */
function ownershipByClock(touch: Method<Map<string, TouchResult>>, remove: Method<RemoveResult>): Ownership {
  const live = (claims: ReadonlyMap<string, Claim>): string[] =>
    [...claims].filter(([, claim]) => claim.timeLeft() > 0).map(([key]) => key);
  return {
    async touch(claims, options) {
      const keys = live(claims);
      if (keys.length === claims.size) return touch(keys, options);
      return new Map([...claims.keys()].map((key) => [key, { success: false, isMissing: true }]));
    },
    async remove(claims) {
      const keys = live(claims);
      const result = keys.length ? await remove(keys) : { succeeded: [], failed: [] };
      if (!Array.isArray(result?.failed))
        throw wrongType('the result of store.remove', '{ succeeded, failed }', result);
      const sent = new Set(keys);
      return { ...result, failed: [...result.failed, ...[...claims.keys()].filter((key) => !sent.has(key))] };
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
