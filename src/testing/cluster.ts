import type { Clock } from './clock';
import type { Bucket } from './storage/bucket';
import type { Nodes } from './storage/nodes';
import type { Faults } from './wire/faults';
import type { Credentials } from './wire/sasl';
import type { Traffic } from './wire/traffic';

export const HOST = '127.0.0.1';

/** What all nodes and connections of one server share. */
export interface Cluster extends Credentials {
  buckets: Map<string, Bucket>;
  nodes: Nodes;
  clock: Clock;
  faults: Faults;
  traffic: Traffic;
  latency: number;
  /**
   * How many times the server has been reset. A delayed request from before a reset must not be applied after
   * it.
   */
  resets: number;
  versions: string[];
  /** Each node has a key-value port of its own. */
  ports: { kv: number[]; http: number };
}

/** A node without a version of its own runs the first one. */
export const versionOf = ({ versions }: Cluster, node: number): string => versions[node] ?? versions[0] ?? '';

export const isBefore = (version: string, release: string): boolean =>
  version.localeCompare(release, 'en', { numeric: true }) < 0;
