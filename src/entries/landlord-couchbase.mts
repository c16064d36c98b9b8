import CouchbaseStore from './landlord-couchbase.js';

export { CouchbaseStore } from '../index.js';
export default CouchbaseStore;
