import { once } from 'node:events';
import { createServer as createHttpServer } from 'node:http';
import { createServer, type AddressInfo, type Server, type Socket } from 'node:net';
import { inspect } from 'node:util';
import { Bucket } from './storage/bucket';
import { clearTimeout, setTimeout } from './clock';
import { HOST, type Cluster } from './cluster';
import { Connection } from './wire/connection';
import { Faults, type Fault, type FaultChooser, type FaultHandle } from './wire/faults';
import { HttpService, type HttpHandler } from './services/http';
import { OPERATION_NAMES } from './wire/protocol';
import { Traffic, type Execution, type Stats } from './wire/traffic';
import { Level } from './storage/vbucket';

export interface ServerOptions {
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

export interface TestServer {
  readonly connectionString: string;
  readonly username: string;
  readonly password: string;
  readonly bucketName: string;
  /** A snapshot of the counts since the start or the last `resetStats()`. */
  readonly stats: Stats;
  resetStats(): void;
  /** Moves the clock for expiry and locks forward by so many milliseconds. */
  advance(milliseconds: number): void;
  /** Makes matching requests go wrong. */
  fault(fault: Fault | FaultChooser): FaultHandle;
  clearFaults(): void;
  /**
   * Stops writes from reaching the replicas, or the disk, on one node or all. Durable writes then stay pending.
   * Gives a function that lets them through.
   */
  hold(progress: 'replication' | 'persistence', node?: number): () => void;
  /** Takes a node out. Its replicas take over, without the writes that had not reached them. */
  failover(node: number): void;
  /** Reports each document request once it has run. Gives a function that stops the reports. */
  observe(listener: (execution: Execution) => void): () => void;
  /** Sets the handler that sees each HTTP request first, and so supplies query and view replies. */
  onHttp(handler: HttpHandler | undefined): void;
  /** Closes all ports and connections. Harmless when repeated. */
  stop(): Promise<void>;
}

function nonNegative(name: string, value: number): number {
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

function createCluster(options: ServerOptions): Cluster {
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
    traffic: new Traffic(Object.values(OPERATION_NAMES)),
    ports: { kv: [], http: 0 },
  };
}

/** Starts an in-memory server on free loopback ports, for the real SDK to connect to. */
export async function startServer(options: ServerOptions = {}): Promise<TestServer> {
  const cluster = createCluster(options);
  const { topology } = cluster.bucket;
  const sockets = new Set<Socket>();
  const timers = new Set<NodeJS.Timeout>();

  const after = (milliseconds: number, action: () => void): void => {
    if (!http.listening) return;
    const timer = setTimeout(() => {
      timers.delete(timer);
      action();
    }, milliseconds);
    timers.add(timer);
  };
  const listen = async (server: Server): Promise<number> => {
    server.on('connection', (socket) => sockets.add(socket.on('close', () => sockets.delete(socket))));
    await once(server.listen(0, HOST), 'listening');
    return (server.address() as AddressInfo).port;
  };

  const service = new HttpService(cluster);
  const nodes = Array.from({ length: topology.nodes }, (_, node) =>
    createServer((socket) => new Connection(socket, cluster, node, after)),
  );
  const http = createHttpServer((request, response) => void service.serve(request, response));
  cluster.ports = { kv: await Promise.all(nodes.map(listen)), http: await listen(http) };

  return {
    connectionString: `couchbase://${HOST}:${cluster.ports.kv[0]}`,
    username: cluster.username,
    password: cluster.password,
    bucketName: cluster.bucketName,
    get stats() {
      return cluster.traffic.stats;
    },
    resetStats: () => cluster.traffic.reset(),
    advance: (milliseconds) => cluster.bucket.advance(nonNegative('milliseconds', milliseconds)),
    fault(fault) {
      if ('node' in fault && fault.node !== undefined && !topology.hasNode(fault.node))
        throw new TypeError(`fault does not accept node: ${inspect(fault.node)}`);
      return cluster.faults.add(fault);
    },
    hold: (progress, node) => topology.hold(progress, node),
    failover: (node) => topology.failover(node),
    clearFaults: () => cluster.faults.clear(),
    observe(listener) {
      cluster.traffic.observers.add(listener);
      return () => void cluster.traffic.observers.delete(listener);
    },
    onHttp: (handler) => void (service.handler = handler),
    async stop() {
      const closed = [...nodes, http].map((server) => new Promise((resolve) => server.close(resolve)));
      for (const timer of timers) clearTimeout(timer);
      for (const socket of sockets) socket.destroy();
      await Promise.all(closed);
    },
  };
}
