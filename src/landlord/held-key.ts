import { checkCas } from '../core/checks';
import {
  isConflict,
  isHeldOff,
  isLocked,
  isMiss,
  isSilence,
  isTransient,
  mayHaveApplied,
} from '../core/classify';
import { VERBATIM, type Encoded } from '../core/encoding';
import { StewardError } from '../core/errors';
import type { CheckedWrite } from '../core/options';
import { backoff, retry } from '../core/retry';
import { digitsOf, kvTimeoutOf, type Cas } from '../core/sdk-internals';
import { isLockedCas, missIsFine, type Operations } from '../driver/operations';
import type { Claim } from './store';

/** Touch takes no CAS, so it is only sent while the key cannot expire for this many milliseconds. */
const TOUCH_MARGIN = 1500;
const MAX_ATTEMPTS = 5;
const MAX_SILENCES = 2;

/** The key is gone or holds someone else's document. */
export class NotOurs extends StewardError {}

export interface Context {
  /** Must send each request once: whether to send again is decided here. */
  operations: Operations;
  write: CheckedWrite;
  uniqueValues: boolean;
}

/** One leased key on Couchbase during one step, with every check that it is still ours. */
export class HeldKey {
  etag: string | undefined;
  /** One of our writes may have moved the document past `etag`. */
  isUnsure: boolean;
  /** `etag` came from a touch, which does not prove whose document it hit. */
  wasTouched = false;
  #checked = false;

  constructor(
    private readonly context: Context,
    readonly key: string,
    private readonly claim: Claim,
  ) {
    this.etag = claim.etag;
    this.isUnsure = claim.isUnsure;
  }

  get hasMargin(): boolean {
    return this.claim.timeLeft() >= TOUCH_MARGIN;
  }

  /** Fails unless the key still has our CAS, or is locked and so hides it. Allows one touch. */
  check(): Promise<void> {
    return this.#persist(() => this.#check());
  }

  /** Fails if the key does not hold our bytes. */
  async verify(): Promise<void> {
    await this.#persist(() => this.#read());
  }

  /** Sets the expiry: by touch after a `check` and within the margin, else by a guarded replace. */
  renew(expiry: number): Promise<void> {
    const mayTouch = this.#checked;
    return this.#persist(async () => {
      if (mayTouch && !this.#checked && !this.isUnsure) await this.#check();
      if (this.#checked && this.hasMargin) return this.#touch(expiry);
      const { operations, write } = this.context;
      const { cas } = await this.#guarded((cas) =>
        this.#tracked(operations.store('replace', this.#id, this.#value, { ...write, expiry, cas })),
      );
      this.etag = digitsOf(cas);
      this.isUnsure = false;
    });
  }

  async remove(): Promise<void> {
    const { operations, write } = this.context;
    await this.#persist(() => this.#guarded((cas) => operations.remove(this.#id, { ...write, cas })));
  }

  /** A `Map` may give an integer as a key, and results must come back under it. */
  get #id(): string {
    return String(this.key);
  }

  get #value(): Encoded {
    return this.context.operations.encode(this.claim.value, this.context.write);
  }

  async #check(): Promise<void> {
    const cas = await this.#read();
    if (isLockedCas(cas)) return;
    if (digitsOf(cas) !== this.etag) throw new NotOurs();
    this.#checked = true;
  }

  async #touch(expiry: number): Promise<void> {
    const { operations, write } = this.context;
    this.#checked = false;
    const timeout = Math.floor(
      Math.min(write.timeout || kvTimeoutOf(operations.collection), this.claim.timeLeft() / 2),
    );
    const result = await this.#tracked(operations.touch(this.#id, expiry, { timeout })).catch(missIsFine);
    if (!result) throw new NotOurs();
    this.wasTouched = true;
    // Some servers answer a touch with a CAS of zero, which would turn a later remove into an unguarded one.
    const cas = digitsOf(result.cas) === '0' ? await this.#casAfterTouch() : result.cas;
    if (cas) this.etag = digitsOf(cas);
    else this.isUnsure = true;
  }

  async #casAfterTouch(): Promise<Cas | undefined> {
    try {
      const cas = await this.#persist(() => this.#read());
      return isLockedCas(cas) ? undefined : cas;
    } catch (error) {
      if (error instanceof NotOurs) throw error;
      return undefined;
    }
  }

  /** The document's CAS, provided that it holds our bytes. That alone does not make it ours. */
  async #read(): Promise<Cas> {
    const { operations, write } = this.context;
    const found = await operations
      .get<Encoded>(this.#id, { timeout: write.timeout, transcoder: VERBATIM })
      .catch(missIsFine);
    if (!found?.value.bytes.equals(this.#value.bytes)) throw new NotOurs();
    return found.cas;
  }

  /** Writes with our CAS, and works out what a refusal means. */
  async #guarded<T>(write: (cas: string) => Promise<T>): Promise<T> {
    try {
      return await write(checkCas('etag', this.etag));
    } catch (error) {
      if (isMiss(error) || (isConflict(error) && !this.isUnsure)) throw new NotOurs();
      if (!isConflict(error) && !isLocked(error)) throw error;
      // The document may be ours at a version that we never learnt, or a rival's with the same bytes.
      const cas = await this.#read();
      if (!this.context.uniqueValues || isLocked(error) || isLockedCas(cas)) throw error;
      this.etag = digitsOf(cas);
      return write(this.etag);
    }
  }

  #tracked<T>(write: Promise<T>): Promise<T> {
    return write.catch((error: unknown) => {
      this.isUnsure ||= mayHaveApplied(error, this.context.write);
      throw error;
    });
  }

  /** Every step here is safe to repeat, and giving up costs the lease, so it retries whatever the driver's options. */
  #persist<T>(step: () => Promise<T>): Promise<T> {
    let silences = 0;
    return retry(step, (error, attempts) => {
      if (isSilence(error)) silences++;
      const worthIt =
        isTransient(error) && !isHeldOff(error) && attempts < MAX_ATTEMPTS && silences < MAX_SILENCES;
      return (
        this.context.operations.temporaryWait(error, attempts) ??
        (worthIt ? backoff(attempts, 5, 100) : undefined)
      );
    });
  }
}
