/**
 * A marker is a small document that replaces a receipt which has been dropped from its document's list. It
 * expires after `rememberFor`. Its key and contents are a stored format, which every later release must read.
 */
import { encode } from '../../../core/documents/encoding';
import { STANDARD } from '../../../core/documents/transcoder';
import { withOutcome } from '../../../core/errors/classify';
import { Failure, fanOut } from '../../../core/fan-out';
import { LAST_TIMESTAMP } from '../../../core/input/checks';
import type { CheckedRead, CheckedWrite } from '../../../core/input/options';
import { fewAttempts } from '../../../core/retry';
import { digitsOf, type Cas } from '../../../core/sdk-internals';
import { ignoreMiss, type Operations } from '../../operations';
import { hash, type Entry } from './receipts';

/** The server counts in whole seconds, so a document can expire this many seconds early. */
const ROUNDING = 2;
/** An expiry of this many seconds or more must be sent as a date. */
const LONGEST_RELATIVE_EXPIRY = 30 * 24 * 3600;

/**
 * The expiry of a marker. `cas` is that of the version whose receipts are archived, and holds the server's
 * time.
 */
export function markerExpiry(rememberFor: number, cas: Cas): number {
  const seconds = Math.ceil(rememberFor / 1000) + ROUNDING;
  if (seconds < LONGEST_RELATIVE_EXPIRY) return seconds;
  // If this machine's clock is behind the server's, a date from that clock alone would be too early.
  const start = Math.max(Date.now(), Number(digitsOf(cas)) / 1e6);
  return Math.min(Math.ceil(start / 1000) + seconds, LAST_TIMESTAMP);
}

/** The markers of one document. */
export class Markers {
  constructor(
    private readonly operations: Operations,
    private readonly documentKey: string,
  ) {}

  /**
   * For each receipt, returns its entry if it has a marker, `undefined` if it has none, or the read's
   * failure.
   */
  async read(receipts: string[], given: CheckedRead): Promise<Map<string, Entry | Failure | undefined>> {
    const options = { ...given, transcoder: STANDARD };
    const outcomes = await this.#each(receipts, async (key, place) => {
      const found = await this.operations.get<Partial<Entry> | null>(key, options).catch(ignoreMiss);
      return found && { receipt: receipts[place] as string, fingerprint: found.value?.fingerprint };
    });
    return new Map(receipts.map((receipt, place) => [receipt, outcomes[place]]));
  }

  /** Writes the markers, and adds each acknowledged one to `written`. Throws unless all are acknowledged. */
  async write(
    entries: Entry[],
    written: Set<string>,
    options: CheckedWrite,
    keepTrying: () => boolean,
  ): Promise<void> {
    const left = entries.filter(({ receipt }) => !written.has(receipt));
    const outcomes = await this.#each(
      left.map(({ receipt }) => receipt),
      async (key, place) => {
        const { receipt, fingerprint } = left[place] as Entry;
        const nextWait = fewAttempts();
        await this.operations
          .using({ keepTrying, after: (error) => (keepTrying() ? nextWait(error) : undefined) })
          .store('upsert', key, encode({ fingerprint }, STANDARD), options);
        written.add(receipt);
      },
    );
    const failure = outcomes.find((outcome) => outcome instanceof Failure);
    // Even if a marker's write is ambiguous, the caller's document has not been written.
    if (failure) throw withOutcome(failure.error, 'not applied');
  }

  #each<T>(receipts: string[], work: (key: string, place: number) => Promise<T>): Promise<(T | Failure)[]> {
    const { operations, documentKey } = this;
    return fanOut(
      receipts.map((receipt) => `steward::${hash(`${documentKey} ${receipt}`)}`),
      work,
      { concurrency: operations.config.concurrency, probe: (key, timeout) => operations.probe(key, timeout) },
    );
  }
}
