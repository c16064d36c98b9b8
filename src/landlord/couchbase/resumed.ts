/**
 * The keys of a lease that was resumed from a ticket. One ticket may be resumed twice, so another lease, its twin,
 * may hold the very same versions. The first key decides between them: each step goes to it alone, and to the others
 * only if that succeeds. The loser therefore changes nothing.
 *
 * Under `uniqueValues` a lease follows its bytes to a newer version. A twin's confirm leaves the same bytes, so here
 * it follows them to a version without an expiry only where it has the right to be confirming too.
 */
import type { Claim, Ownership, RemoveResult, StepOptions, TouchResult, TtlOptions } from '../store';

type Claims = ReadonlyMap<string, Claim>;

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

  async touch(claims: Claims, options: TtlOptions): Promise<Map<string, TouchResult>> {
    const isConfirm = options.ttl === 0;
    const results = await this.guarded.touch(this.#first(claims, isConfirm), options);
    const first = results.get(this.firstKey);
    if (isConfirm) this.#confirmed = first?.success ? 'yes' : first?.isUnsure ? 'maybe' : 'no';
    const others = this.#others(claims, isConfirm);
    if (first?.success) return new Map([...results, ...(await this.guarded.touch(others, options))]);
    for (const key of others.keys()) results.set(key, { success: false, isMissing: false, isUnsure: false });
    return results;
  }

  async remove(claims: Claims, options?: StepOptions): Promise<RemoveResult> {
    const keys = [...claims.keys()];
    // What this lease has not confirmed expires by itself, or is the twin's to deal with.
    const left = (): RemoveResult =>
      this.#confirmed !== 'no' ? { succeeded: [], failed: keys } : { succeeded: keys, failed: [] };
    if (!claims.has(this.firstKey)) return { succeeded: keys, failed: [] };
    if (this.#foundConfirmed) return left();
    const first = await this.guarded.remove(this.#first(claims, false), options);
    if (first.failed.length) return { ...first, failed: keys };
    if (this.#foundConfirmed || (first.lost?.length && this.#confirmed !== 'yes')) return left();
    const rest = await this.guarded.remove(this.#others(claims, this.#confirmed === 'yes'), options);
    return {
      ...rest,
      succeeded: [...first.succeeded, ...rest.succeeded],
      removed: [...(first.removed ?? []), ...(rest.removed ?? [])],
    };
  }

  #first(claims: Claims, isConfirm: boolean): Claims {
    // After a confirm that went unanswered, it is most likely our own.
    const takesConfirmed = (isUnsure: boolean): boolean => (
      (this.#foundConfirmed = true),
      isConfirm && isUnsure
    );
    const claim = claims.get(this.firstKey);
    return new Map(claim && [[this.firstKey, { ...claim, takesConfirmed }]]);
  }

  #others(claims: Claims, isConfirming: boolean): Claims {
    const others = [...claims].filter(([key]) => key !== this.firstKey);
    return new Map(others.map(([key, claim]) => [key, { ...claim, takesConfirmed: () => isConfirming }]));
  }
}
