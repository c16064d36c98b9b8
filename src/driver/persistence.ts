/**
 * SDK 2's `persist_to: n` waited until n nodes had a write on disk. SDK 4 has two partial stand-ins, and which
 * of them keeps that promise depends on the bucket's number of replicas:
 *
 * - `durabilityPersistTo: n + 1` polls for n nodes, but fails after writing unless there are n replicas.
 * - A durability level waits for the active node's disk, or for a majority's, and refuses before writing.
 */
import { DurabilityLevel, type Collection } from 'couchbase';
import { errors } from '../core/errors/codes';
import { isPolled } from '../core/errors/classify';
import type { CheckedWrite } from '../core/input/options';
import { bucketOf, clusterOf, kvTimeoutOf, managementGet } from '../core/sdk-internals';
import { now } from '../core/waiting';

/** Milliseconds after which a bucket's number of replicas is read again. An operator can change it. */
const FRESH_FOR = 2000;

// The SDK's poll also asks a replica that has no node. It waits a whole request timeout for that one, then 500 ms, and
// only then asks again. It gives up after five seconds. So the request's timeout decides how long the write takes.
/** The longest timeout that leaves the SDK time to ask a second time. */
const LONGEST_POLLED_TIMEOUT = 4000;
/** The timeout on a single node that has just answered at once. */
const SHORTEST_POLLED_TIMEOUT = 300;
/** The write gets this many times as long as a read has just taken. */
const READS_PER_WRITE = 20;

interface BucketPage {
  replicaNumber?: number;
  vBucketServerMap?: { numReplicas?: number; serverList?: string[]; vBucketMap?: number[][] };
}

function refusal(nodes: number, reason: string, cause?: unknown): RangeError {
  const advice = `use durabilityLevel: 'persistToMajority', which waits for the disks of most copies`;
  const error = new RangeError(`persist_to: ${nodes} cannot be honoured, because ${reason}; ${advice}`, {
    cause,
  });
  return Object.assign(error, { code: errors.notEnoughNodes });
}

function translate(nodes: number, copies: number, replicas: number): CheckedWrite {
  if (nodes > replicas + 1 || copies > replicas) {
    const also = copies > replicas ? ` and replicate_to is ${copies}` : '';
    throw refusal(nodes, `the bucket has ${replicas} replica(s)${also}`);
  }
  if (replicas === 0) return { durabilityLevel: DurabilityLevel.MajorityAndPersistOnMaster };
  // With one or two replicas, a majority is the active node and one replica.
  if (nodes === 2 && replicas <= 2 && copies <= 1)
    return { durabilityLevel: DurabilityLevel.PersistToMajority };
  if (nodes <= replicas) return { durabilityPersistTo: nodes + 1, durabilityReplicateTo: copies };
  throw refusal(nodes, `SDK 4 cannot wait for all ${nodes} copies`);
}

/** One bucket's number of replicas. Only the first reading is waited for; later ones happen in the background. */
class Replicas {
  count?: number;
  /** Whether some replica has no node to live on, and whether that is because there is only one. */
  unplaced?: 'some' | 'on a single node';
  /** Why the last reading failed. */
  failure: unknown;
  #first?: Promise<void>;
  #staleAt = 0;

  constructor(private readonly collection: Collection) {}

  refresh(timeout: number): Promise<void> | undefined {
    if (now() < this.#staleAt) return this.#first;
    this.#staleAt = Infinity;
    // The SDK takes the nodes in turn, so a second try gets past one that is silent.
    const reading = this.#read(timeout)
      .catch(() => this.#read(timeout))
      .catch((error: unknown) => void (this.failure = error))
      .finally(() => (this.#staleAt = now() + FRESH_FOR));
    return (this.#first ??= reading);
  }

  async #read(timeout: number): Promise<void> {
    const path = `/pools/default/buckets/${encodeURIComponent(bucketOf(this.collection).name)}`;
    const page = await managementGet<BucketPage>(this.collection, path, timeout);
    const count = page.vBucketServerMap?.numReplicas ?? page.replicaNumber;
    if (typeof count !== 'number') throw new Error(`${path} lists no number of replicas`);
    this.count = count;
    const { serverList, vBucketMap } = page.vBucketServerMap ?? {};
    const isAnyUnplaced = vBucketMap?.some((nodes) => nodes.includes(-1));
    this.unplaced = !isAnyUnplaced ? undefined : serverList?.length === 1 ? 'on a single node' : 'some';
  }
}

/** By connection and bucket name, so that a new driver does not have to wait again. */
const known = new WeakMap<object, Map<string, Replicas>>();

function replicasOf(collection: Collection): Replicas {
  const [cluster, { name }] = [clusterOf(collection), bucketOf(collection)];
  const buckets = known.get(cluster) ?? new Map<string, Replicas>();
  const replicas = buckets.get(name) ?? new Replicas(collection);
  known.set(cluster, buckets.set(name, replicas));
  return replicas;
}

/** The same options with `persist_to` in SDK 4's terms. Rejects if those cannot express it. */
export async function translatePersistTo(
  collection: Collection,
  options: CheckedWrite,
  /** Reads whether the document is locked; `undefined` if that fails. */
  readIsLocked: () => Promise<boolean | undefined>,
): Promise<CheckedWrite> {
  const { persist_to: nodes = 0, durabilityReplicateTo: copies = 0, ...rest } = options;
  const replicas = replicasOf(collection);
  const timeout = options.timeout || kvTimeoutOf(collection);
  await replicas.refresh(timeout);
  // The level for one node is true in any bucket. Those for more are not.
  if (replicas.count === undefined && (nodes > 1 || copies > 0))
    throw refusal(
      nodes,
      'the number of replicas could not be read from the management port',
      replicas.failure,
    );
  const translated = { ...rest, ...translate(nodes, copies, replicas.count ?? 0) };
  if (!isPolled(translated) || !replicas.unplaced) return translated;

  // The write itself has the same timeout, so it is cut short only once a read has shown that nothing will hold it up.
  const start = now();
  const isQuick = replicas.unplaced === 'on a single node' && (await readIsLocked()) === false;
  const enough = isQuick
    ? Math.max(SHORTEST_POLLED_TIMEOUT, Math.ceil(now() - start) * READS_PER_WRITE)
    : Infinity;
  return { ...translated, polledTimeout: Math.min(timeout, enough, LONGEST_POLLED_TIMEOUT) };
}
