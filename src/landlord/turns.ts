/**
 * How the calls of one process take turns at a key.
 *
 * Those that wait for it stand in a line. Only the first of them polls, and a release in this process wakes it.
 * A call stands in one line at a time, that of a key which it needs and somebody else has or wants. It holds
 * nothing meanwhile, so calls for several keys cannot block each other for good.
 *
 * A waiter in another process can only poll, and a key that is retaken at once leaves it a gap too short to hit.
 * After holding a key back to back for a while, this process therefore leaves it free for longer than a poll takes.
 */
import { now, pause, type Alarm } from '../core/waiting';

/** Milliseconds between a waiter's tries, before jitter adds up to half as much again. */
export const POLL = 50;
const GAP = POLL * 2;
const LONGEST_STREAK = 400;

/** What this process knows of the keys in one collection or store. */
export interface Turns {
  lines: Map<string, Set<Turn>>;
  /** The keys that were released within the last gap, oldest first. */
  streaks: Map<string, { since: number; releasedAt: number }>;
}

const turnsByOwner = new WeakMap<object, Map<string, Turns>>();

/** The same for all landlords whose keys are in the same place: a cluster and a path in it, or a store. */
export function turnsAt(owner: object, path = ''): Turns {
  const byPath = turnsByOwner.get(owner) ?? new Map<string, Turns>();
  const turns = byPath.get(path) ?? { lines: new Map(), streaks: new Map() };
  turnsByOwner.set(owner, byPath.set(path, turns));
  return turns;
}

const firstOf = (line: Set<Turn> | undefined): Turn | undefined => line?.values().next().value;

/** One call, from its first wait until it releases its keys. */
export class Turn {
  #place?: { key: string; line: Set<Turn> };
  readonly #alarm: Alarm = {};
  /** The key has been released since this call last tried for it. */
  #isFreed = false;
  #streakSince = Infinity;

  constructor(
    private readonly turns: Turns,
    private readonly keys: string[],
    /** Milliseconds of its `wait` that are left. */
    private readonly patience: () => number,
    private readonly signal: AbortSignal | undefined,
  ) {}

  /**
   * Resolves when the call may try for its keys, which is `delay` from now if it is first in line. `taken` names
   * those that were in its way. A call whose patience ends gets one try out of turn, as the key may be free after all.
   */
  async next(delay = 0, taken: string[] = []): Promise<void> {
    if (this.patience() > 0) this.#join(taken);
    while (this.#isBehind && this.patience() > 0 && !this.signal?.aborted) {
      await pause(this.patience(), this.signal, this.#alarm);
      // The one ahead has most likely just taken the key.
      delay = POLL;
    }
    if (!this.#isFreed) await pause(Math.min(delay, this.patience()), this.signal, this.#alarm);
    this.#isFreed = false;
    await pause(this.#gapLeft(), this.signal);
  }

  /** Gives up its place in line. */
  leave(): void {
    if (!this.#place) return;
    const { key, line } = this.#place;
    const wasFirst = !this.#isBehind;
    this.#place = undefined;
    line.delete(this);
    const next = firstOf(line);
    if (!next) this.turns.lines.delete(key);
    else if (wasFirst) next.#alarm.ring?.();
  }

  /** The call has its keys now. */
  begin(): void {
    const time = (this.#streakSince = now());
    for (const { since, releasedAt } of this.#streaks())
      if (time - releasedAt < POLL * 1.5) this.#streakSince = Math.min(this.#streakSince, since);
  }

  /** The call has released its keys. */
  end(): void {
    const { lines, streaks } = this.turns;
    const releasedAt = now();
    for (const [key, streak] of streaks) {
      if (streak.releasedAt + GAP > releasedAt) break;
      streaks.delete(key);
    }
    for (const key of this.keys) {
      streaks.delete(key);
      streaks.set(key, { since: this.#streakSince, releasedAt });
      const waiter = firstOf(lines.get(key));
      if (!waiter) continue;
      waiter.#isFreed = true;
      waiter.#alarm.ring?.();
    }
  }

  get #isBehind(): boolean {
    return this.#place !== undefined && firstOf(this.#place.line) !== this;
  }

  #join(taken: string[]): void {
    const { lines } = this.turns;
    if (this.#place && (taken.length === 0 || taken.includes(this.#place.key))) return;
    const key = taken[0] ?? this.keys[0];
    if (key === undefined) return;
    this.leave();
    this.#place = { key, line: (lines.get(key) ?? new Set<Turn>()).add(this) };
    lines.set(key, this.#place.line);
  }

  #streaks(): { since: number; releasedAt: number }[] {
    return this.keys.flatMap((key) => this.turns.streaks.get(key) ?? []);
  }

  #gapLeft(): number {
    let left = 0;
    for (const { since, releasedAt } of this.#streaks())
      if (releasedAt - since >= LONGEST_STREAK) left = Math.max(left, releasedAt + GAP - now());
    return left;
  }
}
