import { inspect } from 'node:util';
import type { Cluster } from './cluster';
import { Bucket } from './storage/bucket';
import { Level } from './storage/vbucket';
import { Faults } from './wire/faults';
import { Traffic } from './wire/traffic';

export interface ServerOptions {
  /** The port in the connection string. Default: a free one. */
  port?: number | undefined;
  /** Collections besides the default one, as `scope.collection`. */
  collections?: string[] | undefined;
  /** Milliseconds by which each reply to a document request is held. Default: 0. */
  latency?: number | undefined;
  /** Default: `'default'`. */
  bucketName?: string | undefined;
  /** Default: `'Administrator'`. */
  username?: string | undefined;
  /** Default: `'password'`. */
  password?: string | undefined;
  /** The bucket's maxTTL in seconds. Default: 0, for none. */
  maxTtl?: number | undefined;
  /** How many nodes share the documents. Default: 1. */
  nodes?: number | undefined;
  /** Further copies of each document, each on another node. With too few nodes, durable writes fail. Default: 0. */
  replicas?: number | undefined;
  /** The bucket's minimum durability, which applies to stores and removes but not to a touch. Default: none. */
  minimumDurability?: 'none' | 'majority' | 'majorityAndPersistActive' | 'persistToMajority' | undefined;
  /** Each node's version, which decides how it treats locks. Other nodes run the first. Default: `['7.6.0-0000-enterprise']`. */
  versions?: string[] | undefined;
}

export function nonNegative(name: string, value: number): number {
  if (Number.isFinite(value) && value >= 0) return value;
  throw new RangeError(`${name} must be a number from 0 up; got ${inspect(value)}`);
}

function whole(name: string, value: number, least: number): number {
  if (Number.isInteger(value) && value >= least) return value;
  throw new RangeError(`${name} must be a whole number from ${least} up; got ${inspect(value)}`);
}

function levelOf(name: string): number {
  const levels = new Map(Object.entries({ none: 0, ...Level }));
  const level = levels.get(name);
  if (level !== undefined) return level;
  throw new TypeError(
    `minimumDurability must be one of ${[...levels.keys()].join(', ')}; got ${inspect(name)}`,
  );
}

export function createCluster(options: ServerOptions): Cluster {
  const { collections = [], latency = 0, maxTtl = 0, nodes = 1, replicas = 0 } = options;
  if (!Array.isArray(collections) || !collections.every((path) => /^[\w%-]+\.[\w%-]+$/.test(path))) {
    throw new TypeError(
      `collections must be an array of 'scope.collection' names; got ${inspect(collections)}`,
    );
  }
  return {
    bucketName: options.bucketName ?? 'default',
    username: options.username ?? 'Administrator',
    password: options.password ?? 'password',
    versions: options.versions ?? ['7.6.0-0000-enterprise'],
    latency: nonNegative('latency', latency),
    bucket: new Bucket({
      collections,
      maxTtl: nonNegative('maxTtl', maxTtl),
      nodes: whole('nodes', nodes, 1),
      replicas: whole('replicas', replicas, 0),
      minimumLevel: levelOf(options.minimumDurability ?? 'none'),
    }),
    faults: new Faults(),
    traffic: new Traffic(),
    resets: 0,
    ports: { kv: [whole('port', options.port ?? 0, 0)], http: 0 },
  };
}
