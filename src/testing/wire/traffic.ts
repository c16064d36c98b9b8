import { OPERATION_NAMES, type Operation } from './protocol';
import type { DocumentRequest } from './request';

/** A document request as it arrived. */
export interface Request {
  op: Operation;
  key: string;
  /** As `scope.collection`. Empty if the collection has been dropped. */
  collection: string;
  /** The bytes after the key. */
  value: Buffer;
  /** The CAS that the request carries, or `0n` for none. */
  cas: bigint;
  /** 0 for none. */
  durabilityLevel: number;
  /** The same for all requests of one SDK `Cluster`. */
  client: string;
  /** The node that received it, counted from 0. */
  node: number;
}

/** A request as faults and observers see it. */
export function reportOf(
  { op, key, frame, durabilityLevel = 0, node }: DocumentRequest,
  client: string,
  collection = '',
): Request {
  return { op, key, collection, value: frame.value, cas: frame.cas, durabilityLevel, client, node };
}

/** A request that the server has just run. For a durable write, that is when it is committed or dropped. */
export interface Execution {
  request: Request;
  ok: boolean;
  /** The CAS of the live document, whether locked or not; `undefined` where there is none. */
  casBefore: bigint | undefined;
  casAfter: bigint | undefined;
}

/** Counts of document requests. The SDK's handshakes and polling are left out. */
export interface Stats {
  /** By operation; 0 for one not seen. */
  requests: Record<Operation, number>;
  total: number;
  /** The most requests that were received and not yet answered at one time. */
  maxInFlight: number;
}

/** Counts requests and tells observers about them. */
export class Traffic {
  readonly observers = new Set<(execution: Execution) => void>();
  #stats!: Stats;
  #inFlight = 0;

  constructor() {
    this.reset();
  }

  get stats(): Stats {
    return { ...this.#stats, requests: { ...this.#stats.requests } };
  }

  reset(): void {
    const requests = Object.fromEntries(
      Object.values(OPERATION_NAMES).map((op) => [op, 0]),
    ) as Stats['requests'];
    this.#stats = { requests, total: 0, maxInFlight: 0 };
  }

  /** Returns a function that removes the listener. */
  observe(listener: (execution: Execution) => void): () => void {
    this.observers.add(listener);
    return () => void this.observers.delete(listener);
  }

  arrived(op: Operation): void {
    this.#stats.requests[op]++;
    this.#stats.total++;
    this.#stats.maxInFlight = Math.max(this.#stats.maxInFlight, ++this.#inFlight);
  }

  left(count: number): void {
    this.#inFlight -= count;
  }
}
