/**
 * The time limits for the function of a `UniqueIndex`'s `update`. That function may be slow, and may even
 * await another update of the same key. So later calls go ahead of a slow run, and the run does not fail at
 * the call's deadline.
 */

/** How many milliseconds the first run may delay the other calls on its key. */
const FIRST_HOLD = 1000;
/** A run that takes this many times `atomicTimeout` is assumed to hang. */
const HANG_FACTOR = 30;

export class SlowChange {
  /** How many milliseconds the next run may delay the other calls. */
  holdFor: number;
  /** After this many milliseconds of one run, the call fails. */
  readonly longestRun: number;
  /**
   * The current run has taken longer than `holdFor`, so rounds go on without this call until the run settles.
   */
  isAside = false;
  /** The call's deadline passed during a run. */
  isPastDeadline = false;
  /** A run that passed the deadline has settled. The call now fails at its next conflict or slow run. */
  isOverdue = false;

  constructor(atomicTimeout: number) {
    this.holdFor = Math.min(FIRST_HOLD, atomicTimeout / 2);
    this.longestRun = atomicTimeout * HANG_FACTOR;
  }

  /**
   * Called when a run has settled. If later calls have changed the document, the function must run again.
   * That run may delay them for longer, or they could overtake it every time.
   */
  settled(duration: number): void {
    if (this.isAside) this.holdFor = duration * 2;
    this.isAside = false;
    this.isOverdue = this.isPastDeadline;
  }
}
