/**
 * One leased key on Couchbase, during one confirm, extend or remove.
 *
 * A lease must never change a document that it did not write. It knows its document by the CAS of its own last
 * write, so each write here carries that CAS. Two things get in the way. A touch takes no CAS, so it follows a
 * read that checks the CAS, and only while the key cannot expire. And a write whose reply is lost leaves the
 * document at a CAS that we never learn. Equal bytes prove that it is still ours in two cases only: under
 * `uniqueValues`, and while a durable lease has time left, since no other lease can have inserted the key by then.
 */
import { checkCas } from '../../core/input/checks';
import {
  isConflict,
  isDurabilityAmbiguous,
  isDurabilityImpossible,
  anySendMetLock,
  isMiss,
  isTaken,
  mayHaveApplied,
} from '../../core/errors/classify';
import { VERBATIM, type Encoded } from '../../core/documents/encoding';
import { heldByLock, StewardError } from '../../core/errors/classes';
import { isDurable, subRequestOptions, type CheckedWrite } from '../../core/input/options';
import { digitsOf, isLockedCas, type Cas } from '../../core/sdk-internals';
import { countdown } from '../../core/waiting';
import { ignoreMiss, type Operations } from '../../driver/operations';
import type { ReadResult } from '../../driver/types';
import type { RetryBudget } from './retry-budget';
import type { Holding } from '../store';

/** Touch takes no CAS, so it is only sent while the key cannot expire for this many milliseconds. */
const TOUCH_MARGIN = 1500;
/** How often one step follows a CAS that others keep moving. */
const MAX_CAS_REFRESHES = 10;
const SHORTEST_TIMEOUT = 250;

/** The key is gone or holds someone else's document. */
export class NotOurs extends StewardError {}

/** A ticket's key has its bytes and no expiry. Any holder of the ticket may have confirmed it. */
export class AlreadyConfirmed extends NotOurs {}

export interface Context {
  /** Must send a request again only to wait out a rebalance. All other retries are decided by `effort`. */
  operations: Operations;
  write: CheckedWrite;
  uniqueValues: boolean;
  /** The keys come from a ticket, so another process may be confirming or cancelling them too. */
  isShared: boolean;
  budget: RetryBudget;
}

/** What `etag` is worth. */
type State =
  /** It is the CAS of our last write. */
  | 'written'
  /** A read has just found the document still at it, which allows one touch. */
  | 'checked'
  /** It came from a touch, which does not prove whose document it hit. */
  | 'touched'
  /** One of our writes may have moved the document past it. */
  | 'ambiguous';

export class HeldKey {
  etag: string | undefined;
  state: State;
  /** The first error of this step after which its write may have been applied. */
  #ambiguousError: unknown;
  /** Milliseconds until a write of this step could have freed the key for another lease. */
  #untilFreed: () => number = () => Infinity;

  constructor(
    private readonly context: Context,
    readonly key: string,
    private readonly holding: Holding,
  ) {
    this.etag = holding.etag;
    this.state = holding.isUnsure ? 'ambiguous' : 'written';
  }

  /** A `Map` may give an integer as a key, and results must come back under it. */
  get id(): string {
    return String(this.key);
  }

  get hasMargin(): boolean {
    return this.holding.timeLeft() >= TOUCH_MARGIN;
  }

  get #isUnique(): boolean {
    return this.context.uniqueValues || this.holding.isUnique === true;
  }

  /** A pending durable write is hidden from a read and from a remove, and can still bring the document back. */
  get #mayHavePendingWrite(): boolean {
    return this.state === 'ambiguous' || (this.context.isShared && this.#isUnique);
  }

  /** A durable insert cannot be lost, so until the key expires no other lease can have it. */
  get #cannotHaveChangedHands(): boolean {
    const { write, isShared } = this.context;
    // That error also shows a bucket's minimum durability, which the options do not.
    const wasDurable = isDurable(write) || isDurabilityAmbiguous(this.#ambiguousError);
    return wasDurable && !isShared && Math.min(this.holding.timeLeft(), this.#untilFreed()) > 0;
  }

  /** Settles an insert of a unique value whose outcome is unknown. Fails with `NotOurs` if another has the key. */
  async recover(expiry: number): Promise<void> {
    const { operations } = this.context;
    await this.#retrying('insert', async () => {
      const written = await operations
        .store('insert', this.id, this.#value, { ...this.#write, expiry })
        .catch((error: unknown) => (isTaken(error) ? undefined : Promise.reject(error)));
      const cas = written?.cas ?? (await this.#read());
      if (isLockedCas(cas)) throw heldByLock();
      this.etag = digitsOf(cas);
      this.state = written ? 'written' : 'ambiguous';
    });
    // Our bytes may come from a much earlier try that was held up. Only a new write has the time that we count on.
    if (this.state === 'ambiguous') await this.renew(expiry, false);
  }

  /** Fails unless the key still has our CAS, or is locked and so hides it. */
  check(): Promise<void> {
    return this.#retrying('get', () => this.#check());
  }

  /** Fails if the key does not hold our bytes. */
  async verify(): Promise<void> {
    await this.#retrying('get', () => this.#read());
  }

  /** Sets the expiry: by touch if that is wanted, checked and within the margin, else by a guarded replace. */
  renew(expiry: number, wantsTouch: boolean): Promise<void> {
    const byTouch = wantsTouch && this.state === 'checked';
    if (expiry) this.#untilFreed = countdown(expiry * 1000);
    return this.#retrying(expiry ? 'extend' : 'confirm', async () => {
      if (byTouch && this.state === 'written') await this.#check();
      if (byTouch && this.state === 'checked' && this.hasMargin) return this.#touch(expiry);
      const { operations, isShared } = this.context;
      // A ticket's key that is permanent already must stay so, whatever the maxTTL.
      const preserveExpiry = isShared && expiry === 0 && this.holding.timeLeft() === Infinity;
      const written = await this.#guarded((cas) =>
        this.#tracked(
          operations.store('replace', this.id, this.#value, { ...this.#write, preserveExpiry, expiry, cas }),
        ),
      );
      this.etag = digitsOf(written.cas);
      this.state = 'written';
    });
  }

  async remove(): Promise<void> {
    const { operations, write } = this.context;
    const send = (cas: string): Promise<unknown> =>
      operations.remove(this.id, { ...write, cas }).catch((error: unknown) => {
        if (mayHaveApplied(error)) this.#untilFreed = () => 0;
        throw error;
      });
    await this.#retrying('remove', () => this.#guarded((cas) => this.#tracked(send(cas))));
  }

  /** A unique value can be sent again at no risk, so a lost reply need not use up the time that the key has left. */
  get #write(): CheckedWrite {
    const { write, budget } = this.context;
    const timeout = Math.ceil(Math.max(this.holding.timeLeft() / 2, SHORTEST_TIMEOUT));
    return this.#isUnique && this.holding.timeLeft() > 0 && timeout < budget.timeout
      ? { ...write, timeout }
      : write;
  }

  get #value(): Encoded {
    return this.context.operations.encode(this.holding.value, this.context.write);
  }

  async #check(): Promise<void> {
    const cas = await this.#read();
    if (isLockedCas(cas)) return;
    if (digitsOf(cas) === this.etag) this.state = 'checked';
    else if (!this.#isUnique) throw new NotOurs();
    // Still ours, but whoever moved the CAS may have moved the expiry too, so the margin allows no touch.
    else this.etag = digitsOf(cas);
  }

  async #touch(expiry: number): Promise<void> {
    const { operations, budget } = this.context;
    this.state = 'written';
    const timeout = Math.floor(Math.min(budget.timeout, this.holding.timeLeft() / 2));
    const result = await this.#tracked(
      operations.touch(this.id, expiry, subRequestOptions(this.#write, { timeout })),
    ).catch(ignoreMiss);
    if (!result) throw new NotOurs();
    // Some servers answer a touch with a CAS of zero, which would turn a later remove into an unguarded one.
    const cas = digitsOf(result.cas) === '0' ? await this.#casAfterTouch() : result.cas;
    if (cas) this.etag = digitsOf(cas);
    this.state = cas ? 'touched' : 'ambiguous';
  }

  async #casAfterTouch(): Promise<Cas | undefined> {
    try {
      const cas = await this.#retrying('get', () => this.#read());
      return isLockedCas(cas) ? undefined : cas;
    } catch (error) {
      if (error instanceof NotOurs) throw error;
      return undefined;
    }
  }

  /** The document's CAS, provided that it holds our bytes. That alone does not make it ours. */
  async #read(): Promise<Cas> {
    const { operations, isShared } = this.context;
    const options = subRequestOptions(this.#write, {
      transcoder: VERBATIM,
      withExpiry: isShared && this.#isUnique,
    });
    const read = (): Promise<ReadResult<Encoded>> => operations.get<Encoded>(this.id, options);
    const found = await (this.#mayHavePendingWrite
      ? operations.readOrRequireMissing(this.id, this.#write, read)
      : read().catch(ignoreMiss));
    if (!found?.value.bytes.equals(this.#value.bytes)) throw new NotOurs();
    if (found.expiryTime === 0) {
      if (!isLockedCas(found.cas)) this.etag = digitsOf(found.cas);
      throw new AlreadyConfirmed();
    }
    return found.cas;
  }

  /** Writes with our CAS, and works out what a refusal means. */
  async #guarded<T>(write: (cas: string) => Promise<T>, refreshes = 0): Promise<T> {
    const isUnique = this.#isUnique;
    try {
      return await write(checkCas('etag', this.etag));
    } catch (error) {
      if (isMiss(error) && !this.#mayHavePendingWrite) throw new NotOurs();
      if (!isConflict(error) && !anySendMetLock(error)) throw error;
      if (isConflict(error) && this.state !== 'ambiguous' && !isUnique) throw new NotOurs();
      // The document may be ours at a version that we never learnt, or a rival's with the same bytes.
      const cas = await this.#read();
      const isOurs = isUnique || this.#cannotHaveChangedHands;
      if (!isOurs || anySendMetLock(error) || refreshes === MAX_CAS_REFRESHES) throw error;
      // Under a lock the old CAS stays, and the next write waits for the lock to end.
      if (!isLockedCas(cas)) this.etag = digitsOf(cas);
      return this.#guarded(write, refreshes + 1);
    }
  }

  #tracked<T>(write: Promise<T>): Promise<T> {
    return write.catch((error: unknown) => {
      if (mayHaveApplied(error)) {
        this.state = 'ambiguous';
        this.#ambiguousError ??= error;
      }
      throw error;
    });
  }

  #retrying<T>(operation: string, step: () => Promise<T>): Promise<T> {
    const { operations, budget } = this.context;
    return operations
      .retry(operation, this.id, step, budget.scheduleFor(this.holding))
      .catch((error: unknown) => {
        // After an ambiguous write, these only tell what became of its resend.
        const isResendError =
          this.state === 'ambiguous' && (isConflict(error) || isDurabilityImpossible(error));
        throw (isResendError && this.#ambiguousError) || error;
      });
  }
}
