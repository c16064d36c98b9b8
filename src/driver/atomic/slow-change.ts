/**
 * The time limits of a `UniqueIndex`'s change function. Such a function may be slow, and may even await another
 * update of its own key. So a slow run lets the calls behind it pass, and does not fail at the call's deadline.
 */

/** Milliseconds for which the first run may hold up the other calls on its key. */
const FIRST_HOLD = 1000;
/** A run that takes this many times `atomicTimeout` is taken to hang. */
const HANG_FACTOR = 30;

export class SlowChange {
  /** Milliseconds for which the next run may hold up the other calls. */
  holdFor: number;
  /** Milliseconds after which a run is given up. */
  readonly longestRun: number;
  /** The current run has passed `holdFor`, so rounds go on without this call until it settles. */
  isAside = false;
  /** The call's deadline has passed during a run. */
  isPastDeadline = false;
  /** Such a run has settled. The call now ends at its next setback. */
  isOverdue = false;

  constructor(atomicTimeout: number) {
    this.holdFor = Math.min(FIRST_HOLD, atomicTimeout / 2);
    this.longestRun = atomicTimeout * HANG_FACTOR;
  }

  /** If the calls that passed have changed the document, the function runs again. They must not beat it every time. */
  settled(duration: number): void {
    if (this.isAside) this.holdFor = duration * 2;
    this.isAside = false;
    this.isOverdue = this.isPastDeadline;
  }
}
