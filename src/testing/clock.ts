/** Saved at load time, so that the server keeps running under a test's fake timers. */
import { performance } from 'node:perf_hooks';
import * as timers from 'node:timers';

export const { setTimeout, clearTimeout } = timers;

/** Milliseconds since the process started. */
const uptime: () => number = performance.now.bind(performance);

/** When the process started, in epoch milliseconds. */
const STARTED_AT = performance.timeOrigin;

/** One server's clock. Like a real server's, it counts uptime and ignores changes to the wall clock. */
export class Clock {
  #origin = STARTED_AT;
  #lastCas = 0n;

  /** Whole epoch seconds. */
  now(): number {
    return Math.floor((this.#origin + uptime()) / 1000);
  }

  advance(milliseconds: number): void {
    this.#origin += milliseconds;
  }

  reset(): void {
    this.#origin = STARTED_AT;
    this.#lastCas = 0n;
  }

  /**
   * Acts like a write from a clock that is this far ahead. Each CAS then counts up from there, until the time
   * catches up.
   */
  advanceCas(milliseconds: number): void {
    const ahead = this.#casAt(milliseconds);
    if (ahead > this.#lastCas) this.#lastCas = ahead;
  }

  /** The value of `$vbucket.HLC`: the time that the next CAS will have, and whether that is the real time. */
  hybridTime(): { now: string; mode: 'real' | 'logical' } {
    return this.#lastCas > this.#casAt(1)
      ? { now: String(this.#lastCas / 1_000_000_000n), mode: 'logical' }
      : { now: String(this.now()), mode: 'real' };
  }

  /** Epoch nanoseconds with the low 16 bits as a counter. */
  #casAt(fromNow: number): bigint {
    return (BigInt(Math.floor(this.#origin + uptime() + fromNow)) * 1_000_000n) & ~0xffffn;
  }

  nextCas(): bigint {
    const time = this.#casAt(0);
    this.#lastCas = time > this.#lastCas ? time : this.#lastCas + 1n;
    return this.#lastCas;
  }
}
