/** The server keeps running under a test's fake timers, which replace the globals and may replace these exports. */
import { performance } from 'node:perf_hooks';
import * as timers from 'node:timers';

export const { setTimeout, clearTimeout } = timers;

/** Milliseconds since the process started. */
const uptime: () => number = performance.now.bind(performance);

/** The real time at which it started, in epoch milliseconds. */
const STARTED_AT = performance.timeOrigin;

/** The time of one server. Like the real one's, it counts uptime and ignores changes to the wall clock. */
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

  /** Epoch nanoseconds with the low 16 bits as a counter. */
  nextCas(): bigint {
    const time = (BigInt(Math.floor(this.#origin + uptime())) * 1_000_000n) & ~0xffffn;
    this.#lastCas = time > this.#lastCas ? time : this.#lastCas + 1n;
    return this.#lastCas;
  }
}
