import type { Bucket } from './bucket';
import type { Faults } from './faults';
import type { Credentials } from './sasl';
import type { Traffic } from './traffic';

export const HOST = '127.0.0.1';

/** What all connections of one server share. */
export interface Node extends Credentials {
  bucketName: string;
  bucket: Bucket;
  faults: Faults;
  traffic: Traffic;
  latency: number;
  versions: string[];
  ports: { kv: number; http: number };
}
