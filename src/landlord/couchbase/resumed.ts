/**
 * The keys of a lease that was resumed from a ticket. One ticket may be resumed twice, so another lease, its twin,
 * may hold the very same versions. The first key decides between them: each step goes to it alone, and to the others
 * only if that succeeds. The loser therefore changes nothing.
 *
 * Under `uniqueValues` a lease follows its bytes to a newer version. A twin's confirm leaves the same bytes, so here
 * it follows them to a version without an expiry only where it has the right to be confirming too.
 */
import type { Holding, Ownership, RemoveResult, StepOptions, TouchResult, TtlOptions } from '../store';

type Holdings = ReadonlyMap<string, Holding>;

export class ResumedOwnership implements Ownership {
  readonly ttlResolution: number | undefined;
  readonly toTicket: Ownership['toTicket'];
  /** Whether this lease has confirmed the first key. */
  #confirmed: 'no' | 'maybe' | 'yes' = 'no';
  /** The first key was found confirmed. That may be a twin's work, which nothing may undo. */
  #foundConfirmed = false;

  constructor(
    /** Must write only by CAS. */
    private readonly guarded: Ownership,
    private readonly firstKey: string,
  ) {
    this.ttlResolution = guarded.ttlResolution;
    this.toTicket = guarded.toTicket?.bind(guarded);
  }

  async touch(holdings: Holdings, options: TtlOptions): Promise<Map<string, TouchResult>> {
    const isConfirm = options.ttl === 0;
    const results = await this.guarded.touch(this.#first(holdings, isConfirm), options);
    const first = results.get(this.firstKey);
    if (isConfirm) this.#confirmed = first?.success ? 'yes' : first?.isUnsure ? 'maybe' : 'no';
    const others = this.#others(holdings, isConfirm);
    if (first?.success) return new Map([...results, ...(await this.guarded.touch(others, options))]);
    for (const key of others.keys()) results.set(key, { success: false, isMissing: false, isUnsure: false });
    return results;
  }

  async remove(holdings: Holdings, options?: StepOptions): Promise<RemoveResult> {
    const keys = [...holdings.keys()];
    // What this lease has not confirmed expires by itself, or is the twin's to deal with.
    const left = (): RemoveResult =>
      this.#confirmed !== 'no' ? { succeeded: [], failed: keys } : { succeeded: keys, failed: [] };
    if (!holdings.has(this.firstKey)) return { succeeded: keys, failed: [] };
    if (this.#foundConfirmed) return left();
    const first = await this.guarded.remove(this.#first(holdings, false), options);
    if (first.failed.length) return { ...first, failed: keys };
    if (this.#foundConfirmed || (first.lost?.length && this.#confirmed !== 'yes')) return left();
    const rest = await this.guarded.remove(this.#others(holdings, this.#confirmed === 'yes'), options);
    return {
      ...rest,
      succeeded: [...first.succeeded, ...rest.succeeded],
      removed: [...(first.removed ?? []), ...(rest.removed ?? [])],
    };
  }

  #first(holdings: Holdings, isConfirm: boolean): Holdings {
    // After a confirm that went unanswered, it is most likely our own.
    const takesConfirmed = (isUnsure: boolean): boolean => (
      (this.#foundConfirmed = true),
      isConfirm && isUnsure
    );
    const holding = holdings.get(this.firstKey);
    return new Map(holding && [[this.firstKey, { ...holding, takesConfirmed }]]);
  }

  #others(holdings: Holdings, isConfirming: boolean): Holdings {
    const others = [...holdings].filter(([key]) => key !== this.firstKey);
    return new Map(others.map(([key, holding]) => [key, { ...holding, takesConfirmed: () => isConfirming }]));
  }
}
