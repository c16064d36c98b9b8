import type { Nodes } from './nodes';
import { VBucket, type Document } from './vbucket';

const VBUCKET_COUNT = 64;

/** Which node holds which copy of each vbucket of one bucket. */
export class Topology {
  vbuckets: VBucket[] = [];

  constructor(
    private readonly nodes: Nodes,
    readonly replicas: number,
  ) {
    this.spread();
  }

  /** Makes empty vbuckets on the nodes that are live. */
  spread(): void {
    const [{ live }, documents] = [this.nodes, new Map<string, Document>()];
    this.vbuckets = Array.from({ length: VBUCKET_COUNT }, (_, id) => {
      const owners = Array.from({ length: this.replicas + 1 }, (_, place) =>
        place < live.length ? live[(id + place) % live.length] : undefined,
      );
      return new VBucket(documents, owners, (progress, node) => this.nodes.isHeld(progress, node));
    });
  }

  /** The part of the bucket's configuration that the SDK routes by. */
  get serverMap(): { numReplicas: number; vBucketMap: number[][] } {
    return {
      numReplicas: this.replicas,
      vBucketMap: this.vbuckets.map(({ copies }) => copies.map((copy) => copy?.node ?? -1)),
    };
  }

  /** Whether this node has the active copy of the vbucket or, with `asReplica`, a replica of it. */
  serves(node: number, vbucket: number, asReplica: boolean): boolean {
    const share = this.vbuckets[vbucket];
    const isActive = share?.copies[0]?.node === node;
    return asReplica ? !isActive && share?.copyOn(node) !== undefined : isActive;
  }
}
