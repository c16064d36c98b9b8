import { inspect } from 'node:util';
import type { Progress } from './vbucket';

/** The state of the nodes, which all buckets share: which have failed, and what a test is holding back. */
export class Nodes {
  /** Tells the SDK that a configuration is newer than its own. */
  revision = 1;
  readonly #holds = new Set<{ progress: Progress; node?: number }>();
  readonly #failed = new Set<number>();

  constructor(readonly count: number) {}

  get live(): number[] {
    return Array.from({ length: this.count }, (_, node) => node).filter((node) => !this.#failed.has(node));
  }

  has(node: unknown): boolean {
    return Number.isInteger(node) && (node as number) >= 0 && (node as number) < this.count;
  }

  isHeld(progress: Progress, node: number): boolean {
    return (
      this.#holds.size > 0 &&
      [...this.#holds].some((hold) => hold.progress === progress && (hold.node ?? node) === node)
    );
  }

  /** Returns a function that ends the hold. */
  hold(progress: Progress, node?: number): () => void {
    if (progress !== 'replication' && progress !== 'persistence')
      throw new TypeError(`hold takes 'replication' or 'persistence'; got ${inspect(progress)}`);
    const hold = { progress, node: node === undefined ? node : this.#check(node) };
    this.#holds.add(hold);
    return () => void this.#holds.delete(hold);
  }

  /** Returns `false` if the node had already failed. */
  fail(node: number): boolean {
    if (this.#failed.has(this.#check(node))) return false;
    if (this.live.length === 1) throw new RangeError('the last node cannot be failed over');
    this.#failed.add(node);
    this.revision++;
    return true;
  }

  /** Returns whether any failed node has come back. */
  reset(): boolean {
    const hadFailed = this.#failed.size > 0;
    this.#holds.clear();
    this.#failed.clear();
    if (hadFailed) this.revision++;
    return hadFailed;
  }

  #check(node: number): number {
    if (this.has(node)) return node;
    throw new RangeError(`node must be a whole number from 0 to ${this.count - 1}; got ${inspect(node)}`);
  }
}
