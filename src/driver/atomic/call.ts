import { AsyncResource } from 'node:async_hooks';
import type { Encoded } from '../../core/documents/encoding';
import { markNotApplied, describeConflict, retryReasonOf } from '../../core/errors/classify';
import { ContentionError } from '../../core/errors/classes';
import { isAbort, onAbort } from '../../core/signals';
import { nextTurn, now } from '../../core/waiting';
import type { Plan } from './plan';
import type { KeyQueue } from './queue';
import { SlowChange } from './slow-change';
import { runTransform, type Outcome } from './transform';

type State =
  /** Nothing has been written for it, so its deadline or signal may end it at any time. */
  | { is: 'waiting' }
  /** A round is about to answer it, perhaps after a write. An interruption must wait, or it could disown that write. */
  | { is: 'held'; interruption?: { error: unknown } }
  | { is: 'ended' };

/** One `atomic` call from its start to its answer: its transform, attempts, deadline and signal. */
export class Call {
  readonly answer: Promise<unknown>;
  /** It must have a write to itself: it has a CAS of its own, or its value may be the one that was too large. */
  alone: boolean;
  /** The attempts lost to conflicts. */
  conflicts = 0;
  lastConflict: unknown;
  /** On the `now()` clock. With `atomicRetryTimes` there is one only during an attempt. */
  deadline = Infinity;

  #resolve!: (result: unknown) => void;
  #reject!: (error: unknown) => void;
  #state: State = { is: 'waiting' };
  /** The transform's last run, which a later round can use again. */
  #last?: { input: Encoded | undefined; outcome: Outcome | Promise<Outcome | undefined> };
  /** Set while an async transform has not settled. */
  #running?: { since: number; abandon: () => void };
  /** Only for a call whose transform may be slow. */
  readonly #slow?: SlowChange;
  readonly #stopListening: () => void;
  // What the queue's loop does for this call must see its own caller's AsyncLocalStorage.
  readonly #context = new AsyncResource('CouchbaseStewardAtomic');

  constructor(
    private readonly queue: KeyQueue,
    /** Its position in the queue, counted from the queue's first call. */
    readonly place: number,
    private readonly transform: (value: unknown) => unknown,
    readonly plan: Plan,
  ) {
    this.alone = plan.write.cas !== undefined;
    if (plan.mayBeSlow) this.#slow = new SlowChange(plan.atomicTimeout);
    this.answer = new Promise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
    });
    this.#stopListening = onAbort(plan.signal, (reason) => this.#interrupt(reason));
    if (plan.atomicRetryTimes === undefined) this.#startClock();
  }

  get key(): string {
    return this.queue.key;
  }

  get ended(): boolean {
    return this.#state.is === 'ended';
  }

  /** Whether it is past its deadline or aborted, so that a write should not be tried again for its sake. */
  get hasGivenUp(): boolean {
    return (this.#state.is === 'held' && this.#state.interruption !== undefined) || now() >= this.deadline;
  }

  /** When its transform began, if that has not settled yet and keeps the other calls waiting. */
  get holdsUpSince(): number | undefined {
    return this.isAside ? undefined : this.#running?.since;
  }

  /** Milliseconds for which a round should still wait for its transform. */
  get holdLeft(): number {
    return this.#slow && this.#running ? this.#running.since + this.#slow.holdFor - now() : Infinity;
  }

  /** Whether rounds go on without it, until its transform settles. */
  get isAside(): boolean {
    return this.#slow?.isAside === true;
  }

  /** A round has stopped waiting for its transform. */
  stepAsideIfSlow(): void {
    if (!this.#slow || this.holdLeft > 0) return;
    if (this.#slow.isOverdue) this.#timeOut();
    else this.#slow.isAside = true;
  }

  /**
   * The transform's outcome for this input; `undefined` if the call ends first.
   * An outcome that an earlier round left unused is taken up again if the input is the same.
   */
  apply(input: Encoded | undefined): Outcome | Promise<Outcome | undefined> {
    const last = this.#last;
    if (last && (input ? input.equals(last.input) : !last.input)) return last.outcome;
    if (last && this.#running) {
      return Promise.resolve(last.outcome).then(() => (this.ended ? undefined : this.apply(input)));
    }
    if (this.plan.atomicRetryTimes !== undefined) this.#startClock();
    const outcome = this.inContext(() => runTransform(this.transform, this.queue.key, input, this.plan));
    this.#last = { input, outcome: outcome instanceof Promise ? this.#watch(outcome) : outcome };
    return this.#last.outcome;
  }

  #watch(outcome: Promise<Outcome>): Promise<Outcome | undefined> {
    return new Promise((resolve) => {
      if (this.ended) return resolve(undefined);
      this.queue.deadlines.watch();
      const since = now();
      this.#running = { since, abandon: () => resolve(undefined) };
      void outcome.then((settled) => {
        this.#running = undefined;
        if (this.#slow && !this.ended) this.#resume(this.#slow, now() - since);
        resolve(settled);
      });
    });
  }

  #resume(slow: SlowChange, duration: number): void {
    // However long the run took, its result gets a chance to be written.
    if (slow.isPastDeadline) this.#startClock();
    slow.settled(duration);
    this.queue.wake();
  }

  /** Runs the action as a part of this call, for whatever follows the async context, such as a tracer. */
  inContext<T>(action: () => T): T {
    return this.#context.runInAsyncScope(action);
  }

  /** A round has taken up the transform's outcome. */
  hold(): void {
    if (!this.ended) this.#state = { is: 'held' };
  }

  /** Back to waiting, with nothing written for it. */
  release(): void {
    if (this.#state.is !== 'held') return;
    const { interruption } = this.#state;
    this.#state = { is: 'waiting' };
    if (interruption) this.fail(interruption.error);
  }

  /** Another writer won this attempt. */
  lose(cause: unknown): void {
    this.conflicts++;
    this.lastConflict = cause;
    if (!this.#running) this.#last = undefined;
    this.release();
    if (this.#slow?.isOverdue) return this.#timeOut();
    const { atomicRetryTimes } = this.plan;
    if (atomicRetryTimes === undefined) return;
    if (!this.#running) this.deadline = Infinity;
    if (this.conflicts >= atomicRetryTimes) {
      this.fail(this.#contention(this.conflicts, describeConflict(cause)));
    }
  }

  /** Its deadline has passed. */
  expire(): void {
    const slow = this.#slow;
    if (slow && this.#running && now() < this.#running.since + slow.longestRun) {
      slow.isPastDeadline = true;
      this.deadline = this.#running.since + slow.longestRun;
    } else if (slow && !this.#running && this.queue.isHeldUp) {
      // The time that another call's function takes does not count against this one.
      this.#startClock();
    } else {
      this.#timeOut();
    }
  }

  #timeOut(): void {
    this.deadline = Infinity;
    const what = this.#running ? 'its transform did not settle' : 'no attempt got through';
    const attempts = Math.max(1, this.conflicts + (this.#running || this.#state.is === 'held' ? 1 : 0));
    this.lastConflict ??= this.queue.lastConflict;
    const retryReason = this.#running ? undefined : retryReasonOf(this.lastConflict);
    const why = retryReason ? `, because ${retryReason}` : '';
    const limit =
      this.#slow && this.#running ? Math.round(now() - this.#running.since) : this.plan.atomicTimeout;
    const reason = `${what} within ${limit} ms${why}`;
    this.#interrupt(this.#contention(attempts, reason));
  }

  succeed(result: unknown): void {
    this.#end();
    this.#resolve(result);
  }

  /** Any error but `AmbiguousWriteError` means that nothing was written. */
  fail(error: unknown): void {
    this.#end();
    this.#reject(isAbort(error, this.plan.signal) ? error : markNotApplied(error));
  }

  #contention(attempts: number, reason: string): ContentionError {
    return new ContentionError(this.queue.key, attempts, reason, this.lastConflict, this.plan.operation);
  }

  #startClock(): void {
    this.deadline = now() + this.plan.atomicTimeout;
    this.queue.deadlines.note(this.deadline);
  }

  #interrupt(error: unknown): void {
    if (this.#state.is === 'held') {
      this.#state.interruption ??= { error };
    } else if (this.#running) {
      this.#end();
      // The round may hold a lock. Answering a turn later lets it send the unlock before the caller's next request.
      nextTurn(() => this.#reject(error));
    } else {
      this.fail(error);
    }
  }

  #end(): void {
    if (this.ended) return;
    this.#state = { is: 'ended' };
    this.#stopListening();
    this.#running?.abandon();
    this.queue.ended(this);
  }
}
