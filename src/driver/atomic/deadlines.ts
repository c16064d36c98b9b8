import { now, startTimer } from '../../core/waiting';

/** Something that must end by a deadline. */
export interface Timed {
  /** On the `now()` clock. */
  deadline: number;
  /** When its transform began, if that has not settled yet and keeps the other calls waiting. */
  readonly holdsUpSince: number | undefined;
  readonly ended: boolean;
  /** Ends it, or moves its deadline. */
  expire(): void;
}

/** One timer for all the deadlines of a queue. */
export class Deadlines {
  #cancel?: () => void;
  #due = Infinity;
  #watching = false;

  constructor(private readonly calls: ReadonlySet<Timed>) {}

  /** Starts the timer. A timer is a measurable part of a lone call, so this waits until something can take long. */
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
    // A transform that never settles must fail only its own call, so the others get back the time it took.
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
