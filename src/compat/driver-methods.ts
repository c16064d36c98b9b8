/**
 * couchbase-driver passed on every method of an SDK 2 bucket, so `Driver` must have them too. They are added to it
 * here, which keeps them out of the driver's own code and keeps its imports pointing away from `compat/`.
 */
import { forwardProxyCalls } from '../core/proxies';
import { Driver } from '../driver/driver';
import { BucketMethods } from './bucket-methods';
import { StructureMethods } from './structure-methods';

declare module '../driver/driver' {
  interface Driver<Doc = unknown> extends BucketMethods<Doc>, StructureMethods {}
}

for (const methods of [BucketMethods, StructureMethods]) {
  forwardProxyCalls(methods);
  const descriptors: PropertyDescriptorMap = Object.getOwnPropertyDescriptors(methods.prototype);
  Reflect.deleteProperty(descriptors, 'constructor');
  Object.defineProperties(Driver.prototype, descriptors);
}
