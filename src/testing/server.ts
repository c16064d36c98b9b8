import { once } from 'node:events';
import { createServer as createHttpServer } from 'node:http';
import { createServer, type AddressInfo, type Server, type Socket } from 'node:net';
import { inspect } from 'node:util';
import { clearTimeout, setTimeout } from './clock';
import { HOST } from './cluster';
import { createCluster, nonNegative, type ServerOptions } from './options';
import { HttpService } from './services/http';
import type { HttpHandler } from './services/messages';
import type { VBucket } from './storage/vbucket';
import { Connection } from './wire/connection';
import type { Fault, FaultChooser, FaultHandle } from './wire/faults';
import type { Execution, Stats } from './wire/traffic';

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
  /**
   * Puts every new CAS so many milliseconds ahead of the clock, until the clock catches up. On a real server, one write
   * from a fast clock does that to its vbucket, as XDCR or a restore can bring. Expiry and locks are not affected.
   */
  advanceCas(milliseconds: number): void;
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
  /**
   * Readies the server for the next test. Documents, faults, holds, failovers, observers, the HTTP handler, the counts
   * and the moved clock go. Connections, buckets, scopes, collections, indexes and design documents stay.
   */
  reset(): void;
  /** Closes all ports and connections. Harmless when repeated. */
  stop(): Promise<void>;
}

/**
 * Starts an in-memory server on loopback, for the real SDK to connect to. `latency` is in milliseconds, and
 * `maxTtl` in seconds.
 *
 * @example
 * const own = await startServer({ collections: ['shop.orders'] });
 * console.log(own.connectionString, own.username, own.password);
 * await own.stop();
 *
 * @throws `TypeError` or `RangeError` for a bad option. An unknown one gives a warning.
 */
export async function startServer(options: ServerOptions = {}): Promise<TestServer> {
  const cluster = createCluster(options);
  const vbuckets = (): VBucket[] =>
    [...cluster.buckets.values()].flatMap(({ topology }) => topology.vbuckets);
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
  const listen = async (server: Server, port = 0): Promise<number> => {
    server.on('connection', (socket) => sockets.add(socket.on('close', () => sockets.delete(socket))));
    await once(server.listen(port, HOST), 'listening');
    return (server.address() as AddressInfo).port;
  };

  const service = new HttpService(cluster);
  const nodes = Array.from({ length: cluster.nodes.count }, (_, node) =>
    createServer((socket) => new Connection(socket, cluster, node, after)),
  );
  const http = createHttpServer((request, response) => void service.serve(request, response));
  const stop = async (): Promise<void> => {
    const closed = [...nodes, http].map((server) => new Promise((resolve) => server.close(resolve)));
    for (const timer of timers) clearTimeout(timer);
    for (const socket of sockets) socket.destroy();
    await Promise.all(closed);
  };
  try {
    const { ports } = cluster;
    for (const [node, server] of nodes.entries()) ports.kv[node] = await listen(server, ports.kv[node]);
    ports.http = await listen(http);
  } catch (error) {
    await stop();
    throw error;
  }

  return {
    connectionString: `couchbase://${HOST}:${cluster.ports.kv[0]}`,
    username: cluster.username,
    password: cluster.password,
    bucketName: [...cluster.buckets.keys()][0] as string,
    get stats() {
      return cluster.traffic.stats;
    },
    resetStats: () => cluster.traffic.reset(),
    advance: (milliseconds) => cluster.clock.advance(nonNegative('milliseconds', milliseconds)),
    advanceCas: (milliseconds) => cluster.clock.advanceCas(nonNegative('milliseconds', milliseconds)),
    fault(fault) {
      if ('node' in fault && fault.node !== undefined && !cluster.nodes.has(fault.node))
        throw new TypeError(`fault does not accept node: ${inspect(fault.node)}`);
      return cluster.faults.add(fault);
    },
    hold(progress, node) {
      const end = cluster.nodes.hold(progress, node);
      return () => {
        end();
        for (const vbucket of vbuckets()) vbucket.catchUp();
      };
    },
    failover(node) {
      if (cluster.nodes.fail(node)) for (const vbucket of vbuckets()) vbucket.failover(node);
    },
    clearFaults: () => cluster.faults.clear(),
    observe: (listener) => cluster.traffic.observe(listener),
    onHttp: (handler) => void (service.handler = handler),
    reset() {
      cluster.resets++;
      for (const vbucket of vbuckets()) vbucket.clear();
      if (cluster.nodes.reset()) for (const { topology } of cluster.buckets.values()) topology.spread();
      for (const vbucket of vbuckets()) vbucket.catchUp();
      cluster.clock.reset();
      cluster.faults.clear();
      cluster.traffic.observers.clear();
      cluster.traffic.reset();
      service.handler = undefined;
    },
    stop,
  };
}
