import { now, startTimer } from '../../core/waiting';
import type { Call } from './call';

/** One timer for all the deadlines of a queue. */
export class Deadlines {
  #cancel?: () => void;
  #due = Infinity;
  #watching = false;

  constructor(private readonly calls: ReadonlySet<Call>) {}

  /**
   * Starts the timer. A timer measurably slows down a single quick call, so the queue calls this only when
   * something may take long.
   */
  watch(): void {
    if (this.#watching) return;
    this.#watching = true;
    for (const call of this.calls) this.note(call.deadline);
  }

  note(deadline: number): void {
    if (!this.#watching || deadline >= this.#due) return;
    this.#cancel?.();
    this.#due = deadline;
    this.#cancel = startTimer(deadline - now(), () => this.#sweep());
  }

  stop(): void {
    this.#cancel?.();
    this.#due = Infinity;
    this.#watching = false;
  }

  #sweep(): void {
    const time = Math.max(this.#due, now());
    // A transform that never settles must fail only its own call. So the other calls get back the time that
    // it took.
    for (const stalled of this.calls) {
      const since = stalled.holdsUpSince;
      if (since === undefined || stalled.deadline > time) continue;
      stalled.expire();
      if (stalled.ended) for (const call of this.calls) call.deadline += time - since;
    }
    for (const call of this.calls) if (call.deadline <= time) call.expire();
    this.stop();
    this.watch();
  }
}
