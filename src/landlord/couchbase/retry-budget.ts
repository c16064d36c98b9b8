import {
  mayHaveMetLock,
  anySendMetLock,
  isTimeout,
  isTransient,
  isUnknownCollection,
} from '../../core/errors/classify';
import { backoff, fewAttempts, type Schedule } from '../../core/retry';
import { countdown } from '../../core/waiting';
import type { Operations } from '../../driver/operations';
import type { Holding } from '../store';

const LONGEST_RENEWAL = 10_000;
/** A lock may outlast the lease. Giving up this many milliseconds early leaves time to roll back. */
const LOCK_RESERVE = 1500;

export type Purpose = 'insert' | 'renew' | 'remove';

/**
 * How long the keys of one confirm, extend or remove keep trying. Each step is safe to repeat, so all get a few
 * attempts whatever the driver's options. A renewal that gives up costs the lease, so it also rides out an outage.
 */
export class RetryBudget {
  /** Whether any key has had to wait and try again. */
  wasDelayed = false;
  /** One key has failed for good, so the others have no lease left to save. */
  isLeaseLost = false;
  readonly #timeLeft: () => number;

  constructor(
    private readonly operations: Operations,
    private readonly purpose: Purpose,
    /** Milliseconds for one request. */
    readonly timeout: number,
  ) {
    this.#timeLeft = countdown(purpose === 'remove' ? Infinity : LONGEST_RENEWAL);
  }

  scheduleFor(holding: Holding): Schedule {
    const few = fewAttempts();
    return (error, attempts) => {
      if (!isTransient(error) || this.#timeLeft() <= 0) return undefined;
      // The caller should hear of a mistyped collection soon, and there is no lease to save yet.
      if (this.purpose === 'insert' && isUnknownCollection(error)) return undefined;
      this.wasDelayed = true;
      const early = few(error);
      const wait =
        this.operations.temporaryWait(error, attempts) ??
        (mayHaveMetLock(error) ? undefined : early) ??
        (this.#canWaitOutOutage(error, holding) ? backoff(attempts, 5, 100) : undefined);
      return wait && Math.min(wait, this.#timeLeft());
    };
  }

  #canWaitOutOutage(error: unknown, holding: Holding): boolean {
    return (
      this.purpose !== 'remove' &&
      !this.isLeaseLost &&
      holding.timeLeft() > (anySendMetLock(error) ? LOCK_RESERVE : 0) &&
      this.#timeLeft() > (isTimeout(error) ? this.timeout : 0)
    );
  }
}
