import type { Bucket } from 'couchbase';
import { checkCount, checkFunction, optional } from '../../core/input/checks';
import { requestDefaults, type CheckedWrite } from '../../core/input/options';
import { driverFor } from '../../driver/driver';
import type { Operations } from '../../driver/operations';
import type { Target } from '../../driver/target';
import type { StoreSettings } from './store';

/** Checks the options that a `CouchbaseStore` and a `UniqueIndex` have in common, and prepares their requests. */
export function checkStoreSettings(
  target: Target,
  options: StoreSettings,
): { bucket: Bucket; operations: Operations; write: CheckedWrite; concurrency: number } {
  const driver = driverFor(target, options);
  const operations = driver.operations
    .waitingOutRebalances()
    .reportingTo(optional('onRetry', options.onRetry, checkFunction));
  return {
    bucket: driver.bucket,
    operations,
    write: requestDefaults({ ...options }, operations.defaults),
    concurrency: optional('concurrency', options.concurrency, checkCount) ?? driver.config.concurrency,
  };
}
