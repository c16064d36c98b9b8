import { inspect } from 'node:util';
import { VBucket, type Document, type Progress } from './vbucket';

const VBUCKET_COUNT = 64;

/** Which node holds which copy of each vbucket, and what a test is holding back. */
export class Topology {
  /** Tells the SDK that a configuration is newer than its own. */
  revision = 1;
  vbuckets: VBucket[];
  readonly #holds = new Set<{ progress: Progress; node?: number }>();
  readonly #failed = new Set<number>();

  constructor(
    readonly nodes: number,
    readonly replicas: number,
  ) {
    this.vbuckets = this.#spread();
  }

  reset(): void {
    this.#holds.clear();
    if (this.#failed.size === 0) return this.vbuckets.forEach((vbucket) => vbucket.catchUp());
    this.#failed.clear();
    this.revision++;
    this.vbuckets = this.#spread();
  }

  #spread(): VBucket[] {
    const { nodes, replicas } = this;
    const isHeld = (progress: Progress, node: number): boolean =>
      this.#holds.size > 0 &&
      [...this.#holds].some((hold) => hold.progress === progress && (hold.node ?? node) === node);
    const documents = new Map<string, Document>();
    return Array.from({ length: VBUCKET_COUNT }, (_, id) => {
      const owners = Array.from({ length: replicas + 1 }, (_, place) =>
        place < nodes ? (id + place) % nodes : undefined,
      );
      return new VBucket(documents, owners, isHeld);
    });
  }

  /** The part of the bucket's configuration that the SDK routes by. */
  get serverMap(): { numReplicas: number; vBucketMap: number[][] } {
    return {
      numReplicas: this.replicas,
      vBucketMap: this.vbuckets.map(({ copies }) => copies.map((copy) => copy?.node ?? -1)),
    };
  }

  hasNode(node: unknown): boolean {
    return Number.isInteger(node) && (node as number) >= 0 && (node as number) < this.nodes;
  }

  /** Whether this node has the active copy of the vbucket, or else a replica of it. */
  serves(node: number, vbucket: number, asReplica: boolean): boolean {
    const share = this.vbuckets[vbucket];
    const isActive = share?.copies[0]?.node === node;
    return asReplica ? !isActive && share?.copyOn(node) !== undefined : isActive;
  }

  hold(progress: Progress, node?: number): () => void {
    if (progress !== 'replication' && progress !== 'persistence')
      throw new TypeError(`hold takes 'replication' or 'persistence'; got ${inspect(progress)}`);
    const hold = { progress, node: node === undefined ? node : this.#checkNode(node) };
    this.#holds.add(hold);
    return () => {
      if (this.#holds.delete(hold)) for (const vbucket of this.vbuckets) vbucket.catchUp();
    };
  }

  failover(node: number): void {
    if (this.#failed.has(this.#checkNode(node))) return;
    if (this.#failed.size === this.nodes - 1) throw new RangeError('the last node cannot be failed over');
    this.#failed.add(node);
    this.revision++;
    for (const vbucket of this.vbuckets) vbucket.failover(node);
  }

  #checkNode(node: number): number {
    if (this.hasNode(node)) return node;
    throw new RangeError(`node must be a whole number from 0 to ${this.nodes - 1}; got ${inspect(node)}`);
  }
}
