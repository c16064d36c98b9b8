import { Driver } from './compat/driver';

/** Wraps a collection, or a bucket's default collection. */
export const create = Driver.create;

export { Driver, ServiceType } from './compat/driver';
export { OPERATIONS } from './driver/atomic/transform';
export { Landlord } from './landlord/landlord';
export { Lease } from './landlord/lease';
export { CouchbaseStore } from './landlord/couchbase-store';
export { AmbiguousWriteError, ContentionError, MultiError, StewardError } from './core/errors';
export { CancelledError, CollisionError, ConfirmedError, ExpiredError, StoreError } from './landlord/errors';
export { DesignDocumentExistsError } from './compat/manager';
export { N1qlQuery } from './compat/n1ql-query';
export { ViewQuery } from './compat/view-query';
export { errors } from './core/codes';

export type { Callback } from './core/bridge';
export type { Cas } from './core/sdk-internals';
export type {
  AtomicOptions,
  AtomicResult,
  CasInput,
  CounterOptions,
  Decision,
  DriverOptions,
  Expiry,
  GetOptions,
  InsertOptions,
  Key,
  ManyOptions,
  ManyResult,
  ReadResult,
  StoredResult,
  Transform,
  WriteOptions,
  WriteResult,
} from './driver/types';
export type { LandlordOptions, LeaseOptions, WithLeaseOptions } from './landlord/landlord';
export type { CouchbaseStoreOptions } from './landlord/couchbase-store';
export type { Claim, InsertResult, Ownership, RemoveResult, Store, TouchResult } from './landlord/store';
