import { once } from 'node:events';
import { createServer as createHttpServer } from 'node:http';
import { createServer, type AddressInfo, type Server, type Socket } from 'node:net';
import { inspect } from 'node:util';
import { Bucket } from './bucket';
import { Connection } from './connection';
import { Faults, type Fault, type FaultChooser, type FaultHandle } from './faults';
import { HttpService, type HttpHandler } from './http';
import { HOST, type Node } from './node';
import { OPERATION_NAMES } from './protocol';
import { Traffic, type Execution, type Stats } from './traffic';

export interface ServerOptions {
  /** Collections besides the default one, as `scope.collection`. */
  collections?: string[];
  /** Milliseconds by which each reply to a document request is held. Default: 0. */
  latency?: number;
  /** Default: `'default'`. */
  bucketName?: string;
  /** Default: `'Administrator'`. */
  username?: string;
  /** Default: `'password'`. */
  password?: string;
  /** The bucket's maxTTL in seconds. Default: 0, for none. */
  maxTtl?: number;
  /** Replicas that the bucket asks for. One node can host none, so any makes durable writes fail. Default: 0. */
  replicas?: number;
  /** The node versions that `/pools/default` lists. Default: `['7.6.0-0000-enterprise']`. */
  versions?: string[];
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

function createNode(options: ServerOptions): Node {
  const { collections = [], latency = 0, maxTtl = 0, replicas = 0 } = options;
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
      replicas: nonNegative('replicas', replicas),
    }),
    faults: new Faults(),
    traffic: new Traffic(Object.values(OPERATION_NAMES)),
    ports: { kv: 0, http: 0 },
  };
}

/** Starts an in-memory, single-node server on free loopback ports, for the real SDK to connect to. */
export async function startServer(options: ServerOptions = {}): Promise<TestServer> {
  const node = createNode(options);
  const sockets = new Set<Socket>();
  const timers = new Set<NodeJS.Timeout>();

  const after = (milliseconds: number, action: () => void): void => {
    if (!kv.listening) return;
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

  const service = new HttpService(node);
  const kv = createServer((socket) => new Connection(socket, node, after));
  const http = createHttpServer((request, response) => void service.serve(request, response));
  node.ports = { kv: await listen(kv), http: await listen(http) };

  return {
    connectionString: `couchbase://${HOST}:${node.ports.kv}`,
    username: node.username,
    password: node.password,
    bucketName: node.bucketName,
    get stats() {
      return node.traffic.stats;
    },
    resetStats: () => node.traffic.reset(),
    advance: (milliseconds) => node.bucket.advance(nonNegative('milliseconds', milliseconds)),
    fault: (fault) => node.faults.add(fault),
    clearFaults: () => node.faults.clear(),
    observe(listener) {
      node.traffic.observers.add(listener);
      return () => void node.traffic.observers.delete(listener);
    },
    onHttp: (handler) => void (service.handler = handler),
    async stop() {
      const closed = [kv, http].map((server) => new Promise((resolve) => server.close(resolve)));
      for (const timer of timers) clearTimeout(timer);
      for (const socket of sockets) socket.destroy();
      await Promise.all(closed);
    },
  };
}
