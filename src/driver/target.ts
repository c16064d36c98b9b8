/** The objects that a driver, a store or a wrapper can be created from. */
import type { Bucket, Collection } from 'couchbase';
import { hasMethods, wrongType } from '../core/input/checks';
import { unproxied } from '../core/proxies';
import { findBucket } from '../core/sdk-internals';
import type { Operations } from './operations';
import type { DriverConfig } from './types';

/** @internal The key of a method that returns the driver behind a `Driver` or an `sdk2Bucket`. */
export const DRIVER = Symbol('driver');

/** The properties by which the types recognize an `sdk2Bucket`. */
export interface BucketFace {
  readonly _name: string;
  readonly connected: boolean;
  operationTimeout: number;
}

/** The parts of a `Driver` that do not depend on its document type, so that any typed driver fits. */
export interface DriverLike {
  readonly collection: Collection;
  readonly bucket: Bucket;
  readonly config: DriverConfig;
  /** @internal */
  readonly operations: Operations;
}

/** Where documents are stored. For a bucket, that is its default collection. */
export type Target = Collection | Bucket | DriverLike | BucketFace;

const driverBehind = (target: unknown): DriverLike | undefined =>
  (unproxied(target) as { [DRIVER]?: () => DriverLike } | null | undefined)?.[DRIVER]?.();

/** Another copy's `DRIVER` is a different symbol with the same description. Its internals may differ from ours. */
function isFromAnotherCopy(target: unknown): boolean {
  if (typeof target !== 'object' || !target) return false;
  const symbols = Object.getOwnPropertySymbols(target);
  return (
    symbols.some((symbol) => symbol !== DRIVER && symbol.description === DRIVER.description) ||
    isFromAnotherCopy(Object.getPrototypeOf(target))
  );
}

/** Whether this is an SDK 4 `Collection` or `Bucket`, from any copy of the SDK. */
export const isSdkTarget = (target: unknown): target is Collection | Bucket =>
  hasMethods(target, 'defaultCollection') ||
  hasMethods(target, 'binary', 'get', 'insert', 'replace', 'remove');

/** Finds the target's collection, and the object to expose as `bucket`. */
export function resolveTarget(target: unknown): {
  collection: Collection;
  bucket: Bucket;
  base?: DriverLike;
} {
  const base = driverBehind(target);
  if (base) {
    const bucket = base === unproxied(target) ? base.bucket : (target as Bucket);
    return { collection: base.collection, bucket, base };
  }
  if (!isSdkTarget(target) && isFromAnotherCopy(target))
    throw new TypeError(
      'target was made by another installed copy of couchbase-steward; ' +
        'pass the SDK collection instead, such as driver.collection, or install only one copy',
    );
  if (!isSdkTarget(target))
    throw wrongType(
      'target',
      'a Collection or Bucket of Couchbase SDK 4, such as cluster.bucket(name)',
      target,
    );
  if ('defaultCollection' in target) return { collection: target.defaultCollection(), bucket: target };
  return { collection: target, bucket: findBucket(target) as Bucket };
}
