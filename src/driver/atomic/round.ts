import { isConflict, isHeldOff, isLocked, isTooLarge, withVerdict } from '../../core/classify';
import { VERBATIM, type Encoded } from '../../core/encoding';
import { mismatch, notFound } from '../../core/legacy-codes';
import { log } from '../../core/log';
import { casBefore, digitsOf, isLockedCas } from '../../core/sdk-internals';
import { now, within } from '../../core/waiting';
import { missIsFine, type Operations } from '../operations';
import type { ReadResult, WriteResult } from '../types';
import type { Call } from './call';
import { commit } from './commit';
import { lock, unlock } from './locking';
import type { Plan } from './plan';
import type { Outcome } from './transform';

/** The queue, as a round sees it. */
export interface Waiting {
  readonly key: string;
  /** The place of the newest call. */
  readonly lastPlace: number;
  /** The calls at the front that can share a round under this plan, up to a place. */
  front(plan: Plan, lastPlace: number): Iterable<Call>;
}

interface Step {
  call: Call;
  outcome: Outcome;
}

const writes = ({ outcome }: Step): boolean => outcome.action === 'upsert' || outcome.action === 'remove';

function answer({ call, outcome }: Step, result?: WriteResult): void {
  if (outcome.action === 'fail') call.fail(outcome.error);
  else if (outcome.action === 'noop') call.succeed(outcome.value);
  else if (outcome.action === 'remove' || !result) call.succeed(result);
  else
    call.succeed({
      key: result.key,
      value: outcome.value,
      content: outcome.value,
      cas: result.cas,
      token: result.token,
    });
}

/** One read, the transforms of the waiting calls in order, and at most one guarded write. */
export class Round {
  /** Calls up to this place were made before the read was sent. */
  readonly #earlyPlace: number;
  #stored?: ReadResult<Encoded>;
  /** The document after the steps so far. */
  #value?: Encoded;
  /** A step that only the read bears on. It waits just for the unlock, if it turns out to be the last. */
  #ready?: Step;
  /** Steps that count only if the write commits. */
  readonly #staged: Step[] = [];

  constructor(
    private readonly operations: Operations,
    private readonly queue: Waiting,
    private readonly plan: Plan,
  ) {
    this.#earlyPlace = queue.lastPlace;
  }

  /** Gives `false` if another writer won. `window` is how many milliseconds staged calls wait for later ones. */
  async run(window: number): Promise<boolean> {
    try {
      this.#stored = await this.#read();
    } catch (error) {
      const calls = [...this.queue.front(this.plan, this.#earlyPlace)];
      // A lock may have been taken, but no call's value was written.
      withVerdict(error, 'not applied');
      const locked = this.plan.atomicLock && isHeldOff(error);
      calls.forEach((call) => (locked ? call.lose(error) : call.fail(error)));
      return !locked;
    }
    const refusal = this.#checkGuard();
    if (refusal) {
      for (const call of [...this.queue.front(this.plan, this.#earlyPlace)]) call.fail(refusal);
      return true;
    }
    this.#value = this.#stored?.value;
    await this.#applyAll(this.plan.atomicLock ? Math.min(window, this.plan.lockTime * 500) : window);
    if (this.#staged.some(writes)) return this.#write();

    if (this.#holdsLock) await this.#unlock();
    this.#answerReady();
    this.#staged.forEach(({ call }) => call.release());
    return true;
  }

  /** A call with a CAS of its own runs only on that version. A lock hides the version, so the write has to tell. */
  #checkGuard(): Error | undefined {
    const { cas } = this.plan.write;
    if (!cas) return undefined;
    if (!this.#stored) return notFound();
    return cas === digitsOf(this.#stored.cas) || isLockedCas(this.#stored.cas) ? undefined : mismatch();
  }

  get #holdsLock(): boolean {
    return this.plan.atomicLock && this.#stored !== undefined;
  }

  #read(): Promise<ReadResult<Encoded> | undefined> {
    const { operations, plan } = this;
    const options = { timeout: plan.timeout, parentSpan: plan.write.parentSpan, transcoder: VERBATIM };
    if (plan.atomicLock) return lock(operations, this.queue.key, plan.lockTime, options);
    return operations.get<Encoded>(this.queue.key, options).catch(missIsFine);
  }

  async #applyAll(window: number): Promise<void> {
    let closesAt = Infinity;
    for (const call of this.queue.front(this.plan, this.queue.lastPlace)) {
      if (now() >= closesAt) break;
      this.#answerReady();
      const applied = call.apply(this.#value);
      const outcome = !(applied instanceof Promise)
        ? applied
        : await (closesAt === Infinity ? applied : within(closesAt - now(), applied));
      if (call.ended) continue;
      // Too slow, or the removal of a document that is yet to be inserted: the next round takes it up.
      if (!outcome || (outcome.action === 'remove' && !this.#stored)) break;

      const step = { call, outcome };
      call.hold();
      // The read may be older than a call that came during it. Only a lock or a guarded write shows otherwise.
      const readIsFresh = call.place <= this.#earlyPlace || this.#holdsLock;
      if (readIsFresh && !writes(step) && this.#staged.length === 0) {
        this.#ready = step;
        continue;
      }
      if (this.#staged.push(step) === 1) closesAt = Math.min(now() + window, call.deadline);
      if (outcome.action === 'upsert') this.#value = outcome.encoded;
      if (outcome.action === 'remove') {
        // What follows must be an insert, or it would inherit the old expiry and attributes.
        this.#value = undefined;
        break;
      }
    }
  }

  #answerReady(): void {
    if (this.#ready) answer(this.#ready);
    this.#ready = undefined;
  }

  async #write(): Promise<boolean> {
    const { key } = this.queue;
    const staged = this.#staged;
    const writers = staged.filter(writes);
    const readCas = this.#stored?.cas;
    // The SDK would resend a write to a locked document until it timed out, and leave us in doubt.
    const guard = this.plan.write.cas;
    if (!guard && readCas && isLockedCas(readCas)) return this.#lose(mismatch());

    let result: WriteResult;
    try {
      const options = { ...this.plan.write, cas: guard ?? (readCas && digitsOf(readCas)) };
      result = await commit(this.operations, key, this.#value, options, () =>
        writers.some(({ call }) => !call.impatient),
      );
    } catch (error) {
      if (!guard && (isConflict(error) || isLocked(error))) return this.#lose(error);
      if (this.#holdsLock) await this.#unlock();
      // The server's limit can be below ours; one write each shows whose value it is.
      const split = isTooLarge(error) && writers.length > 1;
      for (const { call } of writers) {
        if (split) call.alone = true;
        else call.fail(error);
      }
      staged.forEach(({ call }) => call.release());
      return true;
    }

    const last = writers.at(-1);
    const overwritten = writers.length > 1 ? { ...result, cas: readCas ?? casBefore(result.cas) } : result;
    for (const step of staged) answer(step, step === last ? result : overwritten);
    return true;
  }

  #lose(cause: unknown): false {
    log('atomic %j: conflict for %d call(s)', this.queue.key, this.#staged.length);
    this.#staged.forEach(({ call }) => call.lose(cause));
    return false;
  }

  #unlock(): Promise<void> {
    return unlock(this.operations, this.queue.key, digitsOf(this.#stored?.cas), this.plan.timeout);
  }
}
