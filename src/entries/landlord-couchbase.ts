import * as api from '../index';

const CouchbaseStore = Object.assign(api.CouchbaseStore, { CouchbaseStore: api.CouchbaseStore });
type CouchbaseStore = api.CouchbaseStore;

declare namespace CouchbaseStore {
  export type CouchbaseStore = api.CouchbaseStore;
}

export = CouchbaseStore;
