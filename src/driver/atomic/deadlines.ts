import { startTimer } from '../../core/waiting';
import type { Call } from './call';

/** One timer for all the deadlines of a queue. */
export class Deadlines {
  #timer?: NodeJS.Timeout;
  #due = Infinity;
  #watching = false;

  constructor(private readonly calls: ReadonlySet<Call>) {}

  /** Starts the timer, which is put off until something can take long: it is a measurable part of a lone call. */
  watch(): void {
    if (this.#watching) return;
    this.#watching = true;
    for (const call of this.calls) this.note(call.deadline);
  }

  note(deadline: number): void {
    if (!this.#watching || deadline >= this.#due) return;
    clearTimeout(this.#timer);
    this.#due = deadline;
    this.#timer = startTimer(deadline - performance.now(), () => this.#sweep());
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.#due = Infinity;
    this.#watching = false;
  }

  #sweep(): void {
    const now = Math.max(this.#due, performance.now());
    // A transform that never settles must fail only its own call, so the others get back the time it took.
    for (const stalled of this.calls) {
      const since = stalled.runningSince;
      if (since === undefined || stalled.deadline > now) continue;
      stalled.expire();
      for (const call of this.calls) call.deadline += now - since;
    }
    for (const call of this.calls) if (call.deadline <= now) call.expire();
    this.stop();
    this.watch();
  }
}
