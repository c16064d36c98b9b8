import { inspect } from 'node:util';
import { Clock } from './clock';
import type { Cluster } from './cluster';
import { Bucket } from './storage/bucket';
import { Nodes } from './storage/nodes';
import { LEVEL_NAMES } from './storage/vbucket';
import { Faults } from './wire/faults';
import { Traffic } from './wire/traffic';

export interface ServerOptions {
  /** The port in the connection string. Default: a free one. */
  port?: number | undefined;
  /** Collections besides the default one, as `scope.collection`. */
  collections?: string[] | undefined;
  /** Milliseconds by which each reply to a document request is delayed. Default: 0. */
  latency?: number | undefined;
  /**
   * The names of the buckets. Each gets the collections and settings given here. Default: only `bucketName`.
   */
  buckets?: string[] | undefined;
  /** The bucket that `server.bucketName` names. Default: the first of `buckets`, or else `'default'`. */
  bucketName?: string | undefined;
  /** Default: `'Administrator'`. */
  username?: string | undefined;
  /** Default: `'password'`. */
  password?: string | undefined;
  /** The bucket's maxTTL in seconds. Default: 0, for none. */
  maxTtl?: number | undefined;
  /** How many nodes share the documents. Default: 1. */
  nodes?: number | undefined;
  /**
   * How many replicas each document has, each on another node. With too few nodes, durable writes fail.
   * Default: 0.
   */
  replicas?: number | undefined;
  /** The bucket's minimum durability, which applies to stores and removes but not to a touch. Default: none. */
  minimumDurability?: 'none' | 'majority' | 'majorityAndPersistActive' | 'persistToMajority' | undefined;
  /**
   * Each node's version, which decides how it treats locks. Nodes that are not listed run the first version.
   * Default: `['7.6.0-0000-enterprise']`.
   */
  versions?: string[] | undefined;
}

// prettier-ignore
const KNOWN: Record<keyof ServerOptions, true> = {
  port: true, collections: true, latency: true, buckets: true, bucketName: true, username: true, password: true,
  maxTtl: true, nodes: true, replicas: true, minimumDurability: true, versions: true,
};

export const isBucketName = (name: unknown): name is string =>
  typeof name === 'string' && /^[\w%-][\w.%-]{0,99}$/.test(name);

export function nonNegative(name: string, value: number): number {
  if (Number.isFinite(value) && value >= 0) return value;
  throw new RangeError(`${name} must be a number from 0 up; got ${inspect(value)}`);
}

function whole(name: string, value: number, least: number): number {
  if (Number.isInteger(value) && value >= least) return value;
  throw new RangeError(`${name} must be a whole number from ${least} up; got ${inspect(value)}`);
}

function levelOf(name: string): number {
  const level = LEVEL_NAMES.indexOf(name);
  if (level >= 0) return level;
  throw new TypeError(`minimumDurability must be one of ${LEVEL_NAMES.join(', ')}; got ${inspect(name)}`);
}

export function createCluster(options: ServerOptions): Cluster {
  // With a misspelled option, the tests would run against another server than they assume.
  for (const [name, value] of Object.entries(options)) {
    if (value !== undefined && !Object.hasOwn(KNOWN, name))
      process.emitWarning(
        `startServer has no option ${inspect(name)}; it has ${Object.keys(KNOWN).join(', ')}`,
        {
          type: 'CouchbaseStewardWarning',
          code: 'STEWARD_UNKNOWN_OPTION',
        },
      );
  }
  const { collections = [], latency = 0, maxTtl = 0, replicas = 0, buckets = [] } = options;
  if (!Array.isArray(buckets) || !buckets.every(isBucketName))
    throw new TypeError(
      `buckets must be an array of names of letters, digits, _, -, . or %; got ${inspect(buckets)}`,
    );
  if (!Array.isArray(collections) || !collections.every((path) => /^[\w%-]+\.[\w%-]+$/.test(path))) {
    throw new TypeError(
      `collections must be an array of 'scope.collection' names; got ${inspect(collections)}`,
    );
  }
  const [nodes, clock] = [new Nodes(whole('nodes', options.nodes ?? 1, 1)), new Clock()];
  const settings = {
    collections,
    maxTtl: nonNegative('maxTtl', maxTtl),
    replicas: whole('replicas', replicas, 0),
    minimumLevel: levelOf(options.minimumDurability ?? 'none'),
    canFlush: true,
  };
  const names = [options.bucketName ?? buckets[0] ?? 'default', ...buckets];
  return {
    buckets: new Map(names.map((name) => [name, new Bucket({ ...settings, name }, nodes, clock)])),
    nodes,
    clock,
    username: options.username ?? 'Administrator',
    password: options.password ?? 'password',
    versions: options.versions ?? ['7.6.0-0000-enterprise'],
    latency: nonNegative('latency', latency),
    faults: new Faults(),
    traffic: new Traffic(),
    resets: 0,
    ports: { kv: [whole('port', options.port ?? 0, 0)], http: 0 },
  };
}
