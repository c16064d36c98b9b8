import * as api from '../index';

// `require()` gives the class itself, as couchbase-driver did, with the named exports on it.
const Driver = Object.assign(api.Driver, { ...api });
type Driver = api.Driver;

// With `export =`, types can be imported by name only from a namespace.
declare namespace Driver {
  export type Driver = api.Driver;
  export type Landlord = api.Landlord;
  export type Lease<T = unknown> = api.Lease<T>;
  export type CouchbaseStore = api.CouchbaseStore;
  export type AmbiguousWriteError = api.AmbiguousWriteError;
  export type ContentionError = api.ContentionError;
  export type MultiError<T = unknown> = api.MultiError<T>;
  export type StewardError = api.StewardError;
  export type CancelledError = api.CancelledError;
  export type CollisionError = api.CollisionError;
  export type ConfirmedError = api.ConfirmedError;
  export type ExpiredError = api.ExpiredError;
  export type StoreError = api.StoreError;
  export type DesignDocumentExistsError = api.DesignDocumentExistsError;
  export type N1qlQuery = api.N1qlQuery;
  export type ViewQuery = api.ViewQuery;
  export type Callback<T> = api.Callback<T>;
  export type Cas = api.Cas;
  export type AtomicOptions = api.AtomicOptions;
  export type AtomicResult<T> = api.AtomicResult<T>;
  export type CasInput = api.CasInput;
  export type CounterOptions = api.CounterOptions;
  export type Decision<T> = api.Decision<T>;
  export type DriverOptions = api.DriverOptions;
  export type Expiry = api.Expiry;
  export type GetOptions = api.GetOptions;
  export type InsertOptions = api.InsertOptions;
  export type Key = api.Key;
  export type ManyOptions = api.ManyOptions;
  export type ManyResult<T> = api.ManyResult<T>;
  export type ReadResult<T = unknown> = api.ReadResult<T>;
  export type StoredResult<T> = api.StoredResult<T>;
  export type Transform<T> = api.Transform<T>;
  export type WriteOptions = api.WriteOptions;
  export type WriteResult = api.WriteResult;
  export type LandlordOptions = api.LandlordOptions;
  export type LeaseOptions = api.LeaseOptions;
  export type WithLeaseOptions = api.WithLeaseOptions;
  export type CouchbaseStoreOptions = api.CouchbaseStoreOptions;
  export type Claim = api.Claim;
  export type InsertResult = api.InsertResult;
  export type Ownership = api.Ownership;
  export type RemoveResult = api.RemoveResult;
  export type Store = api.Store;
  export type TouchResult = api.TouchResult;
}

export = Driver;
